// A panel is a few whole series, which stay in cache between their statistics and their transform.
// Each layout of `[B, L, C]` has a class that cuts it into panels, with these members:
//
//   select(index)          moves to another panel
//   of(tensor)             its region; element(step, series) is an index into that
//   broadcast(to, at, v)   lays out `v`, the values of the series `at`, for LaneSeries::pick
//   LaneSeries             which series the lanes of a vector hold
//   Writer::advance(end)   writes a formula's values to `out`, up to about element `end`
//   Sums::sweep            adds up a formula over each series. It calls after_block(end) while the
//                          elements before `end` are in cache.
//   Sums::get(at, which)   one of those sums, for the series `at`
//   Sums::add_up_a_few     adds up a few steps from all over each series, and returns how many
//
// Writer and Sums prefetch the arrays of any formula that they are given as `prefetched`.
#pragma once

#include "cpu/common/staging.h"
#include "cpu/revin/formula.h"

namespace tsfast::TSFAST_ISA {

struct PanelLayout {
  int64_t length, panels = 0, most_series = 0;
  int64_t broadcast_size = 0;  // The floats that `broadcast` fills, less two vectors.
  int64_t series = 0, first_series = 0, first_variable = 0;  // Of the selected panel.

  explicit PanelLayout(In x) : length(x.size[1]) {}

  int64_t size() const { return length * series; }
  int64_t capacity() const { return length * most_series; }

  // Whether a float32 output is too large to be in cache when it is next read, and should skip it.
  bool is_large(Out output) const {
    constexpr int64_t kLargeOutput = 2 << 20;
    return streaming_pays() && output && output.dtype == DType::kFloat32 &&
           panels * capacity() >= kLargeOutput;
  }
};

template <typename Formula>
TSFAST_INLINE void prefetch_two_vectors(const Formula& formula, int64_t offset) {
  formula.prefetch(offset);
  if (2 * kLanes > kLine) formula.prefetch(offset + kLanes);
}

}  // namespace tsfast::TSFAST_ISA
