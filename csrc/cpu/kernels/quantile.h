// One order statistic for each of kLanes series at once, without sorting.
#pragma once

#include "cpu/kernels/parallel.h"

namespace tsfast::TSFAST_ISA {

class QuantileFinder {
 public:
  // `ratio` is in units of 2**-32.
  QuantileFinder(int64_t length, int64_t ratio) : length_(length), ratio_(ratio), keys_(length) {}

  // For each column at a place of scores[length][pitch], a bound that exactly the scores under the
  // linear quantile are under. NaN takes no part.
  //
  // The bound is built from its highest bit down, each bit costing one count. Series run in
  // separate lanes with no branch on their values, which is several times faster than quickselect.
  template <typename Place>
  Vec bound(const float* scores, int64_t pitch, Place at) {
    Ints present{};
    for (int64_t step = 0; step < length_; ++step) {
      const Vec score = at.get(scores + step * pitch);
      keys_[step] = score == score ? in_order((Ints)score) : Ints{} + INT32_MAX;
      present -= score == score;
    }
    Ints rank{};
    for (int lane = 0; lane < at.count; ++lane) {
      rank[lane] = (ratio_ * larger(present[lane] - 1, 0) + UINT32_MAX) >> 32;
    }
    Ints found = Ints{} + INT32_MIN, under{};
    for (uint32_t bit = 1u << 31; bit != 0 && !all(under == rank); bit >>= 1) {
      const Ints candidate = (Ints)((Bits)found ^ bit), count = count_under(candidate);
      const Ints accept = (count <= rank) & (under != rank);
      found = accept ? candidate : found;
      under = accept ? count : under;
    }
    return (Vec)in_order(found);  // Still INT32_MIN, it is a NaN, which nothing is under.
  }

 private:
  // Between floats and integers of the same order, in either direction.
  static TSFAST_INLINE Ints in_order(Ints bits) { return bits ^ ((bits >> 31) & INT32_MAX); }

  TSFAST_INLINE Ints count_under(Ints candidate) const {
    const Ints* keys = keys_;
    Ints counts[4] = {};
    int64_t step = 0;
    for (; step + 4 <= length_; step += 4) {
      TSFAST_UNROLL for (int i = 0; i < 4; ++i) {
        counts[i] = count_less(counts[i], keys[step + i], candidate);
      }
    }
    for (; step < length_; ++step) counts[0] = count_less(counts[0], keys[step], candidate);
    return counts[0] + counts[1] + counts[2] + counts[3];
  }

  int64_t length_, ratio_;
  Buffer<Ints> keys_;
};

}  // namespace tsfast::TSFAST_ISA
