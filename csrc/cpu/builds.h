// The kernels, as built for each instruction set.
#pragma once

#include "common/primitives.h"

namespace tsfast {

namespace baseline {
extern const Primitives primitives;
}
namespace avx2 {
extern const Primitives primitives;
}
namespace avx512 {
extern const Primitives primitives;
}

}  // namespace tsfast
