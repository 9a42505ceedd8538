// Moves across lanes: transposing a square of floats, and summing several vectors at once.
#pragma once

#include <utility>

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

// Lane i of the result is lane Pattern::source(i) of `a` followed by `b`.
template <typename Pattern, int... kLane>
TSFAST_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(kLane)...);
#else
  return __builtin_shuffle(a, b, Ints{Pattern::source(kLane)...});
#endif
}
template <typename Pattern>
TSFAST_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes>{});
}

// Within each four lanes, the lower (0) or upper (1) two of both vectors, in turns.
template <int kHalf>
struct Zip {
  static constexpr int source(int i) { return i % 2 * kLanes + i / 4 * 4 + 2 * kHalf + i % 4 / 2; }
};

// The even (0) or odd (1) groups of kGroup lanes of both vectors, in turns.
template <int kGroup, int kOdd>
struct Groups {
  static constexpr int source(int i) {
    return (i & kGroup ? kLanes + i - kGroup : i) + kOdd * kGroup;
  }
};

template <typename Low, typename High, int kGap>
TSFAST_INLINE void shuffle_pairs(Vec (&block)[kLanes]) {
  TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i & kGap) continue;
    const Vec a = block[i], b = block[i + kGap];
    block[i] = shuffle<Low>(a, b);
    block[i + kGap] = shuffle<High>(a, b);
  }
}

TSFAST_INLINE void transpose(Vec (&block)[kLanes]) {
  shuffle_pairs<Zip<0>, Zip<1>, 2>(block);
  shuffle_pairs<Zip<0>, Zip<1>, 1>(block);
  if constexpr (kLanes > 4) shuffle_pairs<Groups<4, 0>, Groups<4, 1>, 4>(block);
  if constexpr (kLanes > 8) shuffle_pairs<Groups<8, 0>, Groups<8, 1>, 8>(block);
}

// to(j)[i] = from(i)[j] for i and j under 4.
template <typename From, typename To>
TSFAST_INLINE void transpose4x4(From from, To to) {
  const Float4 a = load4(from(0)), b = load4(from(1));
  const Float4 c = load4(from(2)), d = load4(from(3));
#ifdef __x86_64__  // GCC would rebuild the portable form from single floats.
  Float4 rows[4] = {a, b, c, d};
  _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store4(to(j), rows[j]);
#else
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store4(to(j), Float4{a[j], b[j], c[j], d[j]});
#endif
}

// totals[i] += sum(vectors[i]). Four at a time cost little more than one.
template <int kCount>
TSFAST_INLINE void add_sums(float* totals, const Vec (&vectors)[kCount]) {
  const auto pair = [](Vec a, Vec b)
                        TSFAST_LAMBDA { return shuffle<Zip<0>>(a, b) + shuffle<Zip<1>>(a, b); };
  TSFAST_UNROLL for (int i = 0; i + 4 <= kCount; i += 4) {
    const Vec mixed = pair(pair(vectors[i], vectors[i + 2]), pair(vectors[i + 1], vectors[i + 3]));
    store4(totals + i, load4(totals + i) + reduce_to_four(mixed, kAdd));
  }
  TSFAST_UNROLL for (int i = kCount / 4 * 4; i < kCount; ++i) totals[i] += sum(vectors[i]);
}

}  // namespace tsfast::TSFAST_ISA
