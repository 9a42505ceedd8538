// Presents tensors of any dtype and strides as dense float32, a piece at a time.
#pragma once

#include "common/primitives.h"
#include "cpu/common/region.h"

namespace tsfast::TSFAST_ISA {

TSFAST_INLINE int64_t elements(In tensor) {
  return tensor.size[0] * tensor.size[1] * tensor.size[2] * tensor.size[3];
}

TSFAST_INLINE bool is_float32(In tensor) {
  return tensor.dtype == DType::kFloat32 &&
         reinterpret_cast<uintptr_t>(tensor.data) % sizeof(float) == 0;
}

// Both read `rows` by `columns`.
void copy_rows(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns);
void transpose(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns);

// `read` and `write`, but also fast for float32 that is transposed or has short rows.
void read_in_fours(const Region& from, float* to, int64_t pitch);
void write_in_fours(const Region& to, const float* from, int64_t pitch);

// The order of dimensions in which a permuted tensor is contiguous.
class MemoryOrder {
 public:
  explicit MemoryOrder(In tensor);

  int64_t position(int64_t dim) const { return positions_[dim]; }

  // Any tensor of that shape, with its dimensions in this order.
  Tensor operator()(In tensor) const;

 private:
  int positions_[Tensor::kMaxDims] = {};
};

// A tensor's elements in their logical order, as rows of `columns` that lie `pitch` apart. They
// are copied only if the tensor is not like that already. An input's gaps hold 0.
class StagedRows {
 public:
  StagedRows(In tensor, int64_t most_rows, int64_t columns = 1, int64_t pitch = 1);

  // Null for a tensor that is None.
  const float* input(int64_t first, int64_t rows);

  // Where to compute rows of a contiguous tensor. Follow with `commit`.
  float* output(int64_t first) const;
  void commit(int64_t first, int64_t rows) const;

 private:
  void gather(int64_t begin, int64_t count, float* to) const;

  Tensor tensor_;  // With its dimensions merged where they can be, and moved to the end.
  int64_t columns_, pitch_;
  float* in_place_;
  Buffer<float> converted_, padded_;
};

// A Split whose chunks each do several times more work than it takes to clear and add their sums.
inline Split summing_split(int64_t items, int64_t cost, int64_t partials) {
  return Split(items, larger(1, cost / divide_up(partials, 1024)), partials);
}

}  // namespace tsfast::TSFAST_ISA
