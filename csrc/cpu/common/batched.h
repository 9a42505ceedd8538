// Many small problems of one shape, solved kLanes at a time with one in each lane. No size then
// leaves a lane idle, and no sum runs across a vector.
#pragma once

#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {

// A matrix of vectors, and so one matrix in each lane.
struct VecMatrix {
  Vec* data;
  int64_t row_step, column_step;

  TSFAST_INLINE Vec& at(int64_t row, int64_t column) const {
    return data[row * row_step + column * column_step];
  }
  TSFAST_INLINE VecMatrix from(int64_t row) const { return {&at(row, 0), row_step, column_step}; }
  TSFAST_INLINE VecMatrix transposed() const { return {data, column_step, row_step}; }
};

// out (+)= left right in each lane, for an `out` of `rows` by `columns`.
void multiply_batched(VecMatrix left, VecMatrix right, int64_t rows, int64_t depth, int64_t columns,
                      VecMatrix out, bool add = false);

// The first two dimensions of a tensor count its problems, and the others hold their matrices.
// A group is kLanes problems.
TSFAST_INLINE int64_t count_groups(In tensor) {
  return divide_up(tensor.size[0] * tensor.size[1], kLanes);
}

// Moves rows of a group of problems between a tensor and a VecMatrix. Spare lanes read as 0.
class StagedBatch {
 public:
  StagedBatch(In tensor, int64_t most_rows)
      : tensor_(tensor), scratch_(tensor ? kLanes * most_rows * tensor.size[3] : 0) {}

  void read(int64_t group, int64_t first_row, int64_t rows, VecMatrix to) const;
  void write(int64_t group, int64_t first_row, int64_t rows, VecMatrix from) const;

  void read(int64_t group, VecMatrix to) const { read(group, 0, tensor_.size[2], to); }
  void write(int64_t group, VecMatrix from) const { write(group, 0, tensor_.size[2], from); }

  // Prefetches a group's memory, if its matrices are short and follow one another.
  void prefetch(int64_t group) const;

 private:
  template <bool kReading>
  void copy(int64_t group, int64_t first_row, int64_t rows, VecMatrix matrix) const;

  In tensor_;
  Buffer<float> scratch_;
};

}  // namespace tsfast::TSFAST_ISA
