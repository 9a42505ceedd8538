// How a kernel reads and writes a tensor of any dtype and strides. It computes on float32 arrays
// only, a cache-sized piece at a time, so nothing is instantiated for each dtype. Each thread makes
// a StagedRows (for a tensor in its logical order) or a StagedRegion (for matrices inside it):
//
//   input(...)    the piece as float32: the tensor's own memory if that will do, else a copy
//   output(...)   where to compute a piece; commit(...) then converts it, if it is a copy
//
// A `pitch` is the distance between an array's rows. dropout/dropout.cpp is the shortest example.
#pragma once

#include "common/primitives.h"
#include "cpu/common/parallel.h"

namespace tsfast::TSFAST_ISA {

TSFAST_INLINE int64_t elements(In tensor) {
  return tensor.size[0] * tensor.size[1] * tensor.size[2] * tensor.size[3];
}

// And aligned, which a tensor over a foreign buffer need not be.
TSFAST_INLINE bool is_float32(In tensor) {
  return tensor.dtype == DType::kFloat32 &&
         reinterpret_cast<uintptr_t>(tensor.data) % sizeof(float) == 0;
}

// A matrix inside a tensor. All in elements.
struct Region {
  const Tensor& tensor;
  int64_t offset, rows, row_stride, columns, column_stride;

  // The region's own memory, if that is float32 with rows `pitch` apart; else null.
  TSFAST_INLINE float* in_place(int64_t pitch) const {
    const bool fits = (rows == 1 || row_stride == pitch) && (columns == 1 || column_stride == 1);
    return is_float32(tensor) && fits ? tensor.as() + offset : nullptr;
  }
};

// A bool reads as 0 or 1, and anything but 0 writes as true. Half precision rounds to even.
void read(const Region& from, float* to, int64_t pitch);
void write(const Region& to, const float* from, int64_t pitch);

// The same, but float32 moves four elements at a time. That is faster for rows shorter than a
// vector and for transposing rows that lie far apart, and slower for most other transposes.
void read_in_fours(const Region& from, float* to, int64_t pitch);
void write_in_fours(const Region& to, const float* from, int64_t pitch);

// Both read `rows` by `columns`.
void copy_rows(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns);
void transpose(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns);

// Stages regions of at most `capacity` elements, with no gaps between their rows.
class StagedRegion {
 public:
  explicit StagedRegion(int64_t capacity) : capacity_(capacity) {}
  StagedRegion(const StagedRegion&) = delete;
  StagedRegion& operator=(const StagedRegion&) = delete;
  ~StagedRegion() { release(scratch_); }

  // Null for a tensor that is None.
  TSFAST_INLINE const float* input(const Region& region) {
    float* array = output(region);
    if (array && array == scratch_) read(region, array, region.columns);
    return array;
  }

  // Where to compute the region. Follow with `commit`.
  TSFAST_INLINE float* output(const Region& region) {
    if (!region.tensor) return nullptr;
    if (float* own = region.in_place(region.columns)) return own;
    if (!scratch_) scratch_ = static_cast<float*>(allocate(capacity_, sizeof(float), false));
    return scratch_;
  }

  TSFAST_INLINE void commit(const Region& region) const {
    if (region.tensor && !region.in_place(region.columns)) write(region, scratch_, region.columns);
  }

 private:
  int64_t capacity_;
  float* scratch_ = nullptr;
};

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

  Tensor tensor_;  // With its dimensions merged.
  int64_t columns_, pitch_;
  float* in_place_;
  Buffer<float> converted_, padded_;
};

}  // namespace tsfast::TSFAST_ISA
