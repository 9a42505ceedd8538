// The erf GELU and its derivative, from one exponential and no division.
//
// With a = |x| and the normal tail q = Phi(-a):
//   gelu(x) = max(x, 0) - a q,    gelu'(-a) = q R(a),    gelu'(a) = 1 - gelu'(-a).
// log2(q) and R are smooth. The polynomials are minimax fits on [0, 7], weighted by the error that
// they cause in the result: 1.5e-8 and 5.8e-8 before rounding.
#pragma once

#include "cpu/kernels/pack.h"

namespace tsfast::TSFAST_ISA {

template <typename... Rest>
TSFAST_INLINE Pack polynomial(const Pack& x, float highest, float next, Rest... rest) {
  Pack value = x * highest + next;
  ((value = value * x + rest), ...);
  return value;
}

// 2**x for x from -127 to 0. The lower end gives exactly 0.
TSFAST_INLINE Pack exp2(const Pack& x) {
  constexpr float kRounder = 0x1.8p23f + 127;  // Leaves the biased exponent in the low bits.
  const Pack rounded = x + kRounder;
  const Pack fraction = x - (rounded - kRounder);
  return polynomial(fraction, 0.0013264739f, 0.00967151672f, 0.0555073358f, 0.240222424f,
                    0.693147004f, 1.f) *
         map([](Vec r) TSFAST_LAMBDA { return (Vec)((Bits)r << 23); }, rounded);
}

class Gelu {
 public:
  TSFAST_INLINE explicit Gelu(const Pack& x)
      : x_(x),
        a_(map([](Vec v) TSFAST_LAMBDA { return at_most(abs(v), kTailEnds); }, x)),
        tail_(exp2(polynomial(a_, -2.33494893e-06f, 3.37378151e-05f, -0.000161293836f,
                              -0.000191703512f, 0.00712686498f, -0.0525336117f, -0.459198296f,
                              -1.151106f, -1.f))) {}

  TSFAST_INLINE Pack value() const {
    // |x| rather than a: minus infinity gives NaN, as it does in PyTorch.
    return map([](Vec x, Vec q) TSFAST_LAMBDA { return at_least(x, 0) - abs(x) * q; }, x_, tail_);
  }

  TSFAST_INLINE Pack derivative() const {
    const Pack on_the_left = tail_ * polynomial(a_, -1.12883363e-05f, 0.000144193487f,
                                                -0.000580624037f, -0.000873784767f, 0.0200179517f,
                                                -0.109404147f, -0.636537015f, -0.797890246f, 1.f);
    return map([](Vec x, Vec d) TSFAST_LAMBDA { return (Ints)x < 0 ? d : 1.f - d; }, x_,
               on_the_left);
  }

 private:
  static constexpr float kTailEnds = 10.1845f;  // Where the fit of log2(q) reaches -127.
  Pack x_, a_, tail_;
};

}  // namespace tsfast::TSFAST_ISA
