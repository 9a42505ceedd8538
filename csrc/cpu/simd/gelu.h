// The erf GELU of an array, alone or with its slope.
#pragma once

#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

// The arrays must not overlap, and should fit in L1 together: each is passed over twice. Each pass
// fetches one `Ahead`. Minus infinity gives NaN, as it does in PyTorch. Both give the same values.
void gelu(const float* x, int64_t count, float* values, PrefetchFrom first = {},
          PrefetchFrom second = {});
void gelu_and_slope(const float* x, int64_t count, float* values, float* slopes,
                    PrefetchFrom first = {}, PrefetchFrom second = {});

// From here on, the GELU is x itself.
constexpr float kGeluIsLinear = 6;

}  // namespace tsfast::TSFAST_ISA
