// log2(2 q) and R are smooth. Their polynomials are minimax fits on [0, 7], weighted by the error
// that they cause in the result: 1.5e-8 and 3.8e-9 before rounding.
//
// Each polynomial has a loop of its own. In one loop they form a chain of dependent operations
// too long for the processor to overlap with the next, and that is a third slower.
#include "cpu/kernels/gelu.h"

namespace tsfast::TSFAST_ISA {
namespace {

template <typename... Rest>
TSFAST_INLINE Pack polynomial(const Pack& x, float highest, float next, Rest... rest) {
  Pack value = x * highest + next;
  ((value = value * x + rest), ...);
  return value;
}

// 2**x / 2 for x from -126 to 0. The lower end gives exactly 0. A degree less would add half to
// the error near the GELU's minimum, where it is flat and a batch norm magnifies every bit.
TSFAST_INLINE Pack half_exp2(const Pack& x) {
  constexpr float kRounder = 0x1.8p23f + 126;  // Leaves the biased exponent in the low bits.
  const Pack rounded = x + kRounder;
  const Pack fraction = x - (rounded - kRounder);
  return polynomial(fraction, 0.000153707587f, 0.00133998956f, 0.00961837337f, 0.0555032892f,
                    0.240226485f, 0.693147206f, 1.f) *
         map([](Vec r) TSFAST_LAMBDA { return (Vec)((Bits)r << 23); }, rounded);
}

TSFAST_INLINE Pack magnitude(const float* x) {
  constexpr float kTailEnds = 10.1845f;  // Where the fit of log2(2 q) reaches -126.
  return map([](Vec v) TSFAST_LAMBDA { return at_most(abs(v), kTailEnds); }, load_pack(x));
}

}  // namespace

void Gelu::evaluate(const float* x, int64_t count) {
  x_ = x;
  count_ = count;
  float* tails = tails_;
  for (int64_t j = 0; j < count; j += kPackLanes) {
    const Pack a = magnitude(x + j);
    store(tails + j,
          a * polynomial(a, -2.33494893e-06f, 3.37378151e-05f, -0.000161293836f, -0.000191703512f,
                         0.00712686498f, -0.0525336117f, -0.459198296f, -1.151106f));
  }
  for (int64_t j = 0; j < count; j += kPackLanes) store(tails + j, half_exp2(load_pack(tails + j)));
}

void Gelu::differentiate() {
  for (int64_t j = 0; j < count_; j += kPackLanes) {
    const Pack on_the_left =
        polynomial(magnitude(x_ + j), -1.5194471e-06f, 2.50400408e-05f, -0.000182114512f,
                   0.000771912688f, -0.0019347386f, 0.000878855411f, 0.018683821f, -0.108844705f,
                   -0.636649013f, -0.797882736f, 1.f) *
        load_pack(tails_ + j);
    store(derivatives_ + j,
          map([](Vec x, Vec d) TSFAST_LAMBDA { return (Ints)x < 0 ? d : 1.f - d; },
              load_pack(x_ + j), on_the_left));
  }
}

}  // namespace tsfast::TSFAST_ISA
