// Reductions in a fixed order, over any type with an operator+. No float is added atomically, so
// a result is the same from run to run.
#pragma once

#include <cstring>

#include "cuda/common/memory.cuh"

namespace tsfast::gpu {

template <typename T, typename Exchange>
TSFAST_DEVICE T exchange_words(T value, Exchange exchange) {
  constexpr int kWords = sizeof(T) / sizeof(unsigned);
  static_assert(sizeof(T) % sizeof(unsigned) == 0);
  unsigned words[kWords];
  memcpy(words, &value, sizeof(T));
#pragma unroll
  for (int i = 0; i < kWords; ++i) words[i] = exchange(words[i]);
  memcpy(&value, words, sizeof(T));
  return value;
}

// Another lane's value. The whole warp must call these.
template <typename T>
TSFAST_DEVICE T shuffle(T value, int lane) {
  return exchange_words(value, [=](unsigned word) { return __shfl_sync(kAllLanes, word, lane); });
}
template <typename T>
TSFAST_DEVICE T shuffle_xor(T value, int bits) {
  return exchange_words(value,
                        [=](unsigned word) { return __shfl_xor_sync(kAllLanes, word, bits); });
}

// A butterfly sum over the lanes that lie a multiple of `nearest` apart in each aligned `group`.
// Both are powers of two. The whole warp must call it.
template <typename T>
TSFAST_DEVICE T reduce_lanes(T value, int nearest = 1, int group = kLanes) {
  for (int distance = nearest; distance < group; distance *= 2) {
    value = value + shuffle_xor(value, distance);
  }
  return value;
}

// Shared memory for one reduction across the block. It serves a single call.
template <typename T, int kMaxColumns = 1>
struct BlockReduction {
  T of_warp[kWarps][kMaxColumns];

  // Gives every thread the total of its column, `thread % columns`. `columns` is a power of two.
  TSFAST_DEVICE T total(T value, int columns = 1) {
    value = reduce_lanes(value, columns);
    if (lane_id() < columns) of_warp[warp_id()][lane_id()] = value;
    __syncthreads();
    const int column = lane_id() & (columns - 1);
    value = of_warp[0][column];
#pragma unroll 1
    for (int warp = 1; warp < kWarps; ++warp) value = value + of_warp[warp][column];
    return value;
  }
};

// The fewest columns that a BlockReduction can have and still hold `wanted`, up to a warp.
inline int columns_for(int64_t wanted) {
  int columns = 1;
  while (columns < wanted && columns < kLanes) columns *= 2;
  return columns;
}

// The two stages of a parameter's gradient. Kernels fill `rows` rows, each of which holds a term of
// `first` and then one of `second`; `finish` adds the rows up.
class Partials {
 public:
  Partials() = default;
  Partials(int64_t rows, Out first, Out second = {})
      : rows_(rows),
        first_size_(numel(first)),
        width_(first_size_ + (second ? numel(second) : 0)),
        terms_(workspace(rows * width_)),
        first_(first.as()),
        second_(second.as()) {}

  TSFAST_INLINE int64_t rows() const { return rows_; }
  TSFAST_DEVICE float* first(int64_t row) const { return terms_ + row * width_; }
  TSFAST_DEVICE float* second(int64_t row) const { return first(row) + first_size_; }

  void finish() const { finish(Partials()); }
  void finish(const Partials& other) const;  // Both, in one launch.

 private:
  friend struct AddRows;

  int64_t rows_ = 0, first_size_ = 0, width_ = 0;
  float *terms_ = nullptr, *first_ = nullptr, *second_ = nullptr;
};

}  // namespace tsfast::gpu
