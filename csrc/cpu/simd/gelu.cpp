// The GELU. With a = |x| and the normal tail q = Phi(-a), value and slope share one exponential:
//   gelu(x) = max(x, 0) - a q,    gelu'(-a) = q R(a),    gelu'(a) = 1 - gelu'(-a).
// log2(q) and R are smooth. Their polynomials are minimax fits on [0, 7], weighted by the error
// that they cause in the result: 1.5e-8 and 3.8e-9 before rounding. The density times a rational
// function is a little cheaper with the slope, but rounds twice as much as PyTorch does.
//
// The exponential has a loop of its own. With the rest, it would make a chain of dependent
// operations too long for the processor to overlap with the next, and that is a third slower.
#include "cpu/simd/gelu.h"

namespace tsfast::TSFAST_ISA {
namespace {

// 2**f comes out 6505.85 times too large, since a highest coefficient of 1 saves a product. These
// two undo that: one is added to the exponent, and the other stands in for a float's bias of 127.
constexpr float kShift = 0.33247802f, kBias = 113;
constexpr float kTailEnds = 9.964f;  // Where the exponent reaches -kBias, and q is exactly 0.

template <bool kWithSlope>
void evaluate(const float* x, int64_t count, float* values, float* slopes, PrefetchFrom first,
              PrefetchFrom second) {
  // An unmapped address is slow to prefetch, so `x` stands in for memory that was not given.
  if (!first.base) first = {x};
  if (!second.base) second = {x};
  for_each_unrolled(0, count, [=](auto at) TSFAST_LAMBDA {
    first.prefetch(at);
    const auto a = at_most(abs(at.load(x)), kTailEnds);
    at.store(values,
             polynomial(a, -2.33494893e-06f, 3.37378151e-05f, -0.000161293836f, -0.000191703512f,
                        0.00712686498f, -0.0525336117f, -0.459198296f, -1.151106f, kShift));
    if constexpr (kWithSlope) {
      at.store(slopes, polynomial(a, -1.5194471e-06f, 2.50400408e-05f, -0.000182114512f,
                                  0.000771912688f, -0.0019347386f, 0.000878855411f, 0.018683821f,
                                  -0.108844705f, -0.636649013f, -0.797882736f, 1.f));
    }
  });
  for_each_unrolled<2>(0, count, [=](auto at) TSFAST_LAMBDA {
    second.prefetch(at);
    constexpr float kRounder = 0x1.8p23f + kBias;  // Leaves the biased exponent in the low bits.
    const auto exponent = in_registers(at.load(values)), input = in_registers(at.load(x));
    const auto rounded = exponent + kRounder;
    const auto power = map([](Vec r) TSFAST_LAMBDA { return (Vec)((Bits)r << 23); }, rounded);
    // A degree less would add half to the error near the GELU's minimum, where it is flat and a
    // batch norm magnifies every bit.
    const auto rest = polynomial(exponent - (rounded - kRounder), 1, 8.717772f, 62.5757f, 361.0961f,
                                 1562.8776f, 4509.512f, 6505.8506f);
    at.store(values, at_least(input, 0) - abs(input) * power * rest);
    if constexpr (kWithSlope) {
      const auto mirror = [](Vec v, Vec left)
                              TSFAST_LAMBDA { return (Ints)v < 0 ? left : 1.f - left; };
      at.store(slopes, map(mirror, input, at.load(slopes) * power * rest));
    }
  });
}

}  // namespace

void gelu(const float* x, int64_t count, float* values, float* slopes, PrefetchFrom first,
          PrefetchFrom second) {
  slopes ? evaluate<true>(x, count, values, slopes, first, second)
         : evaluate<false>(x, count, values, nullptr, first, second);
}

}  // namespace tsfast::TSFAST_ISA
