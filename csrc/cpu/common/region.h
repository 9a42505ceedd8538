// Moves data between tensors of any dtype and strides and the dense float32 that kernels work on.
#pragma once

#include "cpu/common/parallel.h"

namespace tsfast::TSFAST_ISA {

// A matrix inside a tensor. All in elements.
struct Region {
  const Tensor& tensor;
  int64_t offset, rows, row_stride, columns, column_stride;

  // The region's own memory, if that is float32 with rows `pitch` apart; else null.
  TSFAST_INLINE float* in_place(int64_t pitch) const {
    const bool fits = tensor.dtype == DType::kFloat32 && (rows == 1 || row_stride == pitch) &&
                      (columns == 1 || column_stride == 1) &&
                      reinterpret_cast<uintptr_t>(tensor.data) % sizeof(float) == 0;
    return fits ? tensor.as() + offset : nullptr;
  }
};

// A bool reads as 0 or 1, and anything but 0 writes as true. Half precision rounds to even.
void read(const Region& from, float* to, int64_t pitch);
void write(const Region& to, const float* from, int64_t pitch);

// Presents regions as dense float32, copying only those that are not that already.
class StagedRegion {
 public:
  explicit StagedRegion(int64_t capacity) : capacity_(capacity) {}
  StagedRegion(const StagedRegion&) = delete;
  StagedRegion& operator=(const StagedRegion&) = delete;
  ~StagedRegion() { release(scratch_); }

  // Null for a tensor that is None.
  TSFAST_INLINE const float* input(const Region& region) {
    float* dense = output(region);
    if (dense && dense == scratch_) read(region, dense, region.columns);
    return dense;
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

}  // namespace tsfast::TSFAST_ISA
