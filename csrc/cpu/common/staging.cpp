#include "cpu/common/staging.h"

#include "cpu/simd/quad.h"

namespace tsfast::TSFAST_ISA {
namespace {

Tensor merge_dimensions(In tensor) {
  Tensor merged{tensor.data, tensor.dtype};
  int last = Tensor::kMaxDims - 1;
  merged.stride[last] = 1;
  for (int dim = last; dim >= 0; --dim) {
    if (tensor.size[dim] == 1) continue;
    if (merged.size[last] > 1 && tensor.stride[dim] != merged.size[last] * merged.stride[last]) {
      --last;
    }
    if (merged.size[last] == 1) merged.stride[last] = tensor.stride[dim];
    merged.size[last] *= tensor.size[dim];
  }
  return merged;
}

}  // namespace

void copy_rows(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns) {
  for (; rows > 0; --rows, from += from_pitch, to += to_pitch) {
    if (columns >= kLanes) {
      cover_with<kLanes>(columns, [=](int64_t j) TSFAST_LAMBDA { store(to + j, load(from + j)); });
    } else if (columns >= 4) {
      cover_with<4>(columns, [=](int64_t j) TSFAST_LAMBDA { store4(to + j, load4(from + j)); });
    } else {
      to[0] = from[0];
      to[columns / 2] = from[columns / 2];
      to[columns - 1] = from[columns - 1];
    }
  }
}

void transpose(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns) {
  if (rows < 4 || columns < 4) {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < columns; ++j) to[j * to_pitch + i] = from[i * from_pitch + j];
    }
    return;
  }
  const auto block = [=](int64_t i, int64_t j) TSFAST_LAMBDA {
    transpose4x4([=](int k) { return from + (i + k) * from_pitch + j; },
                 [=](int k) { return to + (j + k) * to_pitch + i; });
  };
  // The side whose rows lie further apart is walked along them, so that its lines are met once.
  if (from_pitch >= to_pitch) {
    cover_with<4>(rows,
                  [=](int64_t i) { cover_with<4>(columns, [=](int64_t j) { block(i, j); }); });
  } else {
    cover_with<4>(columns,
                  [=](int64_t j) { cover_with<4>(rows, [=](int64_t i) { block(i, j); }); });
  }
}

void read_in_fours(const Region& from, float* to, int64_t pitch) {
  if (!is_float32(from.tensor) || (from.column_stride != 1 && from.row_stride != 1)) {
    return read(from, to, pitch);
  }
  const float* data = from.tensor.as() + from.offset;
  if (from.column_stride == 1) {
    return copy_rows(data, from.row_stride, to, pitch, from.rows, from.columns);
  }
  transpose(data, from.column_stride, to, pitch, from.columns, from.rows);
}

void write_in_fours(const Region& to, const float* from, int64_t pitch) {
  if (!is_float32(to.tensor) || (to.column_stride != 1 && to.row_stride != 1)) {
    return write(to, from, pitch);
  }
  float* data = to.tensor.as() + to.offset;
  if (to.column_stride == 1)
    return copy_rows(from, pitch, data, to.row_stride, to.rows, to.columns);
  transpose(from, pitch, data, to.column_stride, to.rows, to.columns);
}

MemoryOrder::MemoryOrder(In tensor) {
  for (int dim = 0; dim < Tensor::kMaxDims; ++dim) {
    for (int earlier = 0; earlier < dim; ++earlier) {
      ++positions_[tensor.stride[earlier] >= tensor.stride[dim] ? dim : earlier];
    }
  }
}

Tensor MemoryOrder::operator()(In tensor) const {
  Tensor permuted = tensor;
  for (int dim = 0; dim < Tensor::kMaxDims; ++dim) {
    permuted.size[positions_[dim]] = tensor.size[dim];
    permuted.stride[positions_[dim]] = tensor.stride[dim];
  }
  return permuted;
}

StagedRows::StagedRows(In tensor, int64_t most_rows, int64_t columns, int64_t pitch)
    : tensor_(merge_dimensions(tensor)),
      columns_(columns),
      pitch_(pitch),
      in_place_(is_float32(tensor) && tensor_.size[2] == 1 && tensor_.stride[3] == 1 ? tensor.as()
                                                                                     : nullptr),
      converted_(tensor && !in_place_ ? most_rows * columns : 0),
      padded_(tensor && pitch != columns ? most_rows * pitch : 0, kZeroed) {}

const float* StagedRows::input(int64_t first, int64_t rows) {
  if (!tensor_) return nullptr;
  if (!in_place_) gather(first * columns_, rows * columns_, converted_);
  const float* dense = in_place_ ? in_place_ + first * columns_ : converted_;
  if (pitch_ == columns_) return dense;
  copy_rows(dense, columns_, padded_, pitch_, rows, columns_);
  return padded_;
}

float* StagedRows::output(int64_t first) const {
  if (pitch_ != columns_) return padded_;
  return in_place_ ? in_place_ + first * columns_ : converted_;
}

void StagedRows::commit(int64_t first, int64_t rows) const {
  if (!tensor_ || (in_place_ && pitch_ == columns_)) return;
  write_in_fours({tensor_, first * columns_, rows, columns_, columns_, 1}, output(first), pitch_);
}

void StagedRows::gather(int64_t begin, int64_t count, float* to) const {
  const auto &size = tensor_.size, &stride = tensor_.stride;
  while (count > 0) {
    const int64_t column = begin % size[3], row = begin / size[3] % size[2];
    const int64_t matrix = begin / size[3] / size[2];
    const int64_t offset = matrix / size[1] * stride[0] + matrix % size[1] * stride[1] +
                           row * stride[2] + column * stride[3];
    const int64_t columns = smaller(count, size[3] - column);
    const int64_t rows = columns == size[3] ? smaller(size[2] - row, count / columns) : 1;
    read_in_fours({tensor_, offset, rows, stride[2], columns, stride[3]}, to, columns);
    begin += rows * columns;
    to += rows * columns;
    count -= rows * columns;
  }
}

}  // namespace tsfast::TSFAST_ISA
