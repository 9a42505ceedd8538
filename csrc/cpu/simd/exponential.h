// The exponential of a softmax, whose arguments are never above 0.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

// The exponent of 2 that gives e**x. Taken in a loop of its own, it shortens a long chain.
TSFAST_INLINE Vec to_base_two(Vec x) { return at_least(x * 1.44269504f, -127); }

// 2**x to 1e-7, for x from -127 to 0. The lower end gives exactly 0.
TSFAST_INLINE Vec power_of_two(Vec x) {
  constexpr float kRounder = 0x1.8p23f + 127;  // Leaves the biased exponent in the low bits.
  const Vec rounded = x + kRounder, f = x - (rounded - kRounder);
  const Vec high = (f * 0.00132647f + 0.00967151f) * f + 0.05550734f;
  return (((high * f + 0.24022242f) * f + 0.69314698f) * f + 1) * (Vec)((Bits)rounded << 23);
}

}  // namespace tsfast::TSFAST_ISA
