// Shares the series of a `[B, L, C]` tensor among threads, so that neighbouring threads touch
// neighbouring memory whether time or the variables lie innermost.
#pragma once

#include <utility>

#include "cuda/reduce.cuh"

namespace tsfast::gpu {

// `[B, L, C]` seen as `[B, C, L]`, so that a Place runs along time.
inline Tensor by_series(Tensor tensor) {
  std::swap(tensor.size[1], tensor.size[2]);
  std::swap(tensor.stride[1], tensor.stride[2]);
  return tensor;
}

struct SeriesLayout {
  int64_t count, variables, length;
  bool time_is_inner, warp_each;
  int columns;  // Neighbouring threads that take different series.
  int per_block;

  explicit SeriesLayout(In x)
      : count(x.size[0] * x.size[2]), variables(x.size[2]), length(x.size[1]) {
    constexpr int64_t kLongestForAWarp = 2048;
    time_is_inner = x.stride[1] == 1 || variables == 1;
    warp_each = time_is_inner && length <= kLongestForAWarp;
    columns = time_is_inner ? 1 : columns_for(variables);
    // With few variables a block takes one whole sample, which is one stretch of memory.
    per_block = warp_each ? kWarps : least(columns, variables);
  }

  int64_t blocks() const { return ceil_div(count, per_block); }
};

// One thread's part of one series. A thread without a series has no places, but joins reductions.
class Series {
 public:
  int64_t index, sample, variable;
  bool leads;  // True in one thread of each series.

  TSFAST_DEVICE Series(const SeriesLayout& layout, int64_t block) : layout_(layout) {
    const int slot = layout.warp_each ? warp_id() : thread_id() % layout.columns;
    const int64_t wanted = block * layout.per_block + slot;
    const bool exists = slot < layout.per_block && wanted < layout.count;
    index = exists ? wanted : 0;
    sample = index / layout.variables;
    variable = index % layout.variables;
    rank_ = layout.warp_each ? lane_id() : thread_id() / layout.columns;
    length_ = exists ? layout.length : 0;
    leads = exists && rank_ == 0;
  }

  template <typename Visit>
  TSFAST_DEVICE void for_each(Visit visit) const {
    const int threads = layout_.warp_each ? kLanes : kThreads / layout_.columns;
    const int spacing = layout_.time_is_inner ? 1 : threads;
    for (int64_t t = layout_.time_is_inner ? 4 * rank_ : rank_; t < length_; t += 4 * threads) {
      const int64_t left = length_ - t;
      const int count = 1 + (spacing < left) + (2 * spacing < left) + (3 * spacing < left);
      visit(Place{sample, variable, t, count, spacing});
    }
  }

  // Gives each thread the total over its series. The whole block must call it.
  template <typename T>
  TSFAST_DEVICE T total(const T& value, BlockReduction<T, kLanes>& shared) const {
    return layout_.warp_each ? reduce_lanes(value) : shared.total(value, layout_.columns);
  }

 private:
  SeriesLayout layout_;
  int64_t length_;
  int rank_;
};

}  // namespace tsfast::gpu
