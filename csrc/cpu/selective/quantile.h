// One order statistic for each of kLanes series at once, without sorting.
#pragma once

#include "cpu/common/parallel.h"

namespace tsfast::TSFAST_ISA {

class QuantileFinder {
 public:
  // `ratio` is in units of 2**-32.
  QuantileFinder(int64_t length, int64_t ratio)
      : length_(round_up(length, kStepsAtOnce)), steps_(length), ratio_(ratio), scores_(length_) {
    for (int64_t step = steps_; step < length_; ++step) scores_[step] = splat(__builtin_nanf(""));
  }

  // For each column in a span of scores[length][pitch], a bound that exactly the scores under the
  // linear quantile are under. NaN takes no part.
  //
  // Each round counts the scores under a guess, and narrows a bracket around the bound: about ten
  // rounds in all. Series run in separate lanes with no branch on their values, which is several
  // times faster than quickselect.
  template <typename Span>
  Vec bound(const float* scores, int64_t pitch, Span at) {
    const Summary summary = gather(scores, pitch, at);
    Ints rank{};
    for (int lane = 0; lane < at.count; ++lane) {
      rank[lane] = (ratio_ * larger(summary.count[lane] - 1, 0) + UINT32_MAX) >> 32;
    }
    // At most `rank` scores are under `low`, and more than that are under `high`.
    Ints low = key(summary.least), high = key(summary.most) + 1;
    Ints under_low{}, under_high = summary.count;
    const auto is_open = [&]() TSFAST_LAMBDA { return (under_low != rank) & (low + 1 != high); };
    for (int round = 0; !all(~is_open()); ++round) {
      Ints guess;
      if (round < 2) {  // Scores lie about 0, and outliers would mislead an interpolation.
        const Vec reach = round == 0 ? Vec{} : summary.magnitude / to_float(summary.count);
        guess = key(under_low > 0 ? reach : -reach);
      } else if (round < kInterpolations) {
        const Vec fraction =
            (to_float(rank - under_low) + 0.5f) / to_float(under_high - under_low + 1);
        guess = key(value(low) + (value(high) - value(low)) * fraction);
      } else if (round % 4 != 1) {  // What is left is a few scores, or ties: take the next one.
        low = is_open() ? key(least_from(value(low))) : low;
        guess = low;
      } else {  // Halving the bracket bounds the rounds, whatever the scores are.
        guess = (low >> 1) + (high >> 1);
      }
      guess = guess >= high ? high - 1 : guess;
      guess = guess <= low ? low + 1 : guess;
      const Ints under = count_under(value(guess)), open = is_open();
      const Ints raises = open & (under <= rank), lowers = open & (under > rank);
      low = raises ? guess : low, under_low = raises ? under : under_low;
      high = lowers ? guess : high, under_high = lowers ? under : under_high;
    }
    return value(low);
  }

 private:
  static constexpr int kStepsAtOnce = 8, kInterpolations = 10;

  struct Summary {
    Vec least, most, magnitude;
    Ints count;
  };

  // Keys are integers in the order of their floats.
  static TSFAST_INLINE Ints reordered(Ints bits) { return bits ^ ((bits >> 31) & INT32_MAX); }
  static TSFAST_INLINE Ints key(Vec value) { return reordered((Ints)value); }
  static TSFAST_INLINE Vec value(Ints key) { return (Vec)reordered(key); }
  static TSFAST_INLINE Vec to_float(Ints count) { return __builtin_convertvector(count, Vec); }

  template <typename Span>
  TSFAST_INLINE Summary gather(const float* scores, int64_t pitch, Span at) {
    Summary summary{splat(__builtin_inff()), splat(-__builtin_inff()), {}, {}};
    Vec* column = scores_;
    for (int64_t step = 0, steps = steps_; step < steps; ++step) {
      prefetch(scores, step * pitch + at.offset + 2 * kLine);
      const Vec score = at.load(scores + step * pitch);
      column[step] = score;
      summary.least = score < summary.least ? score : summary.least;
      summary.most = score > summary.most ? score : summary.most;
      summary.magnitude += only_where(score == score, abs(score));
      summary.count -= score == score;
    }
    return summary;
  }

  static TSFAST_INLINE Ints count_if_less(Ints counts, Vec a, Vec b) {
#if TSFAST_NATIVE_AVX512
    const __mmask16 less = _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ);
    return (Ints)_mm512_mask_add_epi32((__m512i)counts, less, (__m512i)counts,
                                       _mm512_set1_epi32(1));
#else
    return counts - (a < b);
#endif
  }

  TSFAST_INLINE Ints count_under(Vec guess) const {
    Ints even{}, odd{};
    for (const Vec *scores = scores_, *end = scores + length_; scores < end;
         scores += kStepsAtOnce) {
      TSFAST_UNROLL for (int i = 0; i < kStepsAtOnce; i += 2) {
        even = count_if_less(even, scores[i], guess);
        odd = count_if_less(odd, scores[i + 1], guess);
      }
    }
    return even + odd;
  }

  TSFAST_INLINE Vec least_from(Vec low) const {
    Vec least = splat(__builtin_inff());
    for (int64_t step = 0; step < length_; ++step) {
      const Vec score = (Vec)((Ints)scores_[step] | (scores_[step] < low));  // NaN if under.
      least = score < least ? score : least;
    }
    return least;
  }

  int64_t length_, steps_, ratio_;
  Buffer<Vec> scores_;
};

}  // namespace tsfast::TSFAST_ISA
