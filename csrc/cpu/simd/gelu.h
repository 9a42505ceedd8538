// The erf GELU of an array, alone or with its slope.
#pragma once

#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

// `slopes` may be null, which does not change the values. The arrays must not overlap, and should
// fit in L1 together: there are two passes, and each has its own memory to prefetch. Minus infinity
// gives NaN, as it does in PyTorch.
void gelu(const float* x, int64_t count, float* values, float* slopes, PrefetchFrom first,
          PrefetchFrom second);

// From here on, the GELU is x itself.
constexpr float kGeluIsLinear = 6;

}  // namespace tsfast::TSFAST_ISA
