// Copies between tensors and float32 arrays.
#include "cpu/common/staging.h"

#include "cpu/simd/formats.h"
#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Elements of one format, by memcpy: a tensor over a foreign buffer can be misaligned.
template <typename Format>
struct Elements {
  using Element = typename Format::Element;
  using Stored = typename Format::Stored;
  char* base;

  TSFAST_INLINE char* at(int64_t index) const { return base + index * int64_t{sizeof(Element)}; }

  TSFAST_INLINE Vec get(int64_t index) const {
    Stored stored;
    std::memcpy(&stored, at(index), sizeof stored);
    return Format::widen(stored);
  }

  TSFAST_INLINE void set(int64_t index, Vec value) const {
    const Stored stored = Format::narrow(value);
    std::memcpy(at(index), &stored, sizeof stored);
  }

  // The lanes past `count` repeat the last element.
  TSFAST_INLINE Vec gather(int64_t index, int64_t stride, int count) const {
    Stored stored{};
    TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
      Element element;
      std::memcpy(&element, at(index + smaller(lane, count - 1) * stride), sizeof element);
      stored[lane] = element;
    }
    return Format::widen(stored);
  }

  TSFAST_INLINE void scatter(int64_t index, int64_t stride, int count, Vec value) const {
    const Stored stored = Format::narrow(value);
    TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
      const Element element = stored[lane];
      if (lane < count) std::memcpy(at(index + lane * stride), &element, sizeof element);
    }
  }

  // Only `count` elements' memory is touched.
  TSFAST_INLINE Vec get(int64_t index, int count) const {
    return kMasked ? load(reinterpret_cast<float*>(at(index)), count) : gather(index, 1, count);
  }
  TSFAST_INLINE void set(int64_t index, Vec value, int count) const {
    kMasked ? store(reinterpret_cast<float*>(at(index)), value, count)
            : scatter(index, 1, count, value);
  }

#if TSFAST_NATIVE_AVX512 || TSFAST_NATIVE_AVX2  // These load and store part of a vector, anywhere.
  static constexpr bool kMasked = std::is_same_v<Element, float>;
#else
  static constexpr bool kMasked = false;
#endif
};

template <typename Body>
TSFAST_INLINE void with_elements(const Tensor& tensor, Body body) {
  char* base = tensor.as<char>();
  switch (tensor.dtype) {
    case DType::kBFloat16:
      return body(Elements<BFloat16>{base});
    case DType::kFloat16:
      return body(Elements<Float16>{base});
    case DType::kBool:
      return body(Elements<Bool>{base});
    default:
      return body(Elements<Float32>{base});
  }
}

// Rows that follow one another on both sides are one long row.
TSFAST_INLINE Region merged(const Region& r, int64_t pitch) {
  const int64_t step = r.columns == 1 ? r.row_stride : r.column_stride;
  if (pitch != r.columns || r.row_stride != r.columns * step) return r;
  return {r.tensor, r.offset, 1, 0, r.rows * r.columns, step};
}

// Calls body(index in the tensor, index in the array) for whole vectors that cover the region.
template <typename Body>
TSFAST_INLINE void cover(const Region& region, int64_t pitch, Body body) {
  const int64_t step = region.column_stride;
  for (int64_t row = 0; row < region.rows; ++row) {
    const int64_t in_tensor = region.offset + row * region.row_stride, in_array = row * pitch;
    cover_with<kLanes>(region.columns,
                       [&](int64_t j) TSFAST_LAMBDA { body(in_tensor + j * step, in_array + j); });
  }
}

// Copies `count` rows of `length` consecutive elements into `length` rows of `count`.
template <typename From, typename To>
void copy_transposed(From from, int64_t from_pitch, To to, int64_t to_pitch, int64_t count,
                     int64_t length) {
  // As in `cover_with`, the last block overlaps the one before it.
  const auto for_each_block = [](int64_t size, auto body) TSFAST_LAMBDA {
    for (int64_t i = 0; i < size; i += kLanes) body(smaller(i, larger(0, size - kLanes)));
  };
  const auto copy = [&](int height, int width) TSFAST_LAMBDA {
    for_each_block(length, [&](int64_t i) TSFAST_LAMBDA {
      for_each_block(count, [&](int64_t row) TSFAST_LAMBDA {
        Vec block[kLanes];
        int64_t index = row * from_pitch + i;
        TSFAST_UNROLL for (int k = 0; k < kLanes; ++k, index += from_pitch) {
          block[k] = k >= height       ? Vec{}
                     : width == kLanes ? from.get(index)
                                       : from.get(index, width);
        }
        transpose(block);
        index = i * to_pitch + row;
        TSFAST_UNROLL for (int k = 0; k < kLanes; ++k, index += to_pitch) {
          if (k < width)
            height == kLanes ? to.set(index, block[k]) : to.set(index, block[k], height);
        }
      });
    });
  };
  if (count >= kLanes && length >= kLanes) return copy(kLanes, kLanes);
  if (count >= kLanes) return copy(kLanes, length);
  copy(count, kLanes);
}

// Whether the region runs down its columns, and has enough of a block to be worth transposing.
TSFAST_INLINE bool is_transposed(const Region& r) {
  return r.row_stride == 1 && r.column_stride > 1 && smaller(r.rows, r.columns) > 2 &&
         larger(r.rows, r.columns) >= kLanes;
}

TSFAST_INLINE Elements<Float32> as_elements(const float* array) {
  return {reinterpret_cast<char*>(const_cast<float*>(array))};
}

// The same elements in as few dimensions as can hold them, which are the last ones.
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

void read(const Region& from, float* to, int64_t pitch) {
  if (is_transposed(from)) {
    return with_elements(from.tensor, [&](auto elements) TSFAST_LAMBDA {
      elements.base = elements.at(from.offset);
      copy_transposed(elements, from.column_stride, as_elements(to), pitch, from.columns,
                      from.rows);
    });
  }
  const Region region = merged(from, pitch);
  const int64_t step = region.column_stride;
  with_elements(region.tensor, [=](auto elements) TSFAST_LAMBDA {
    if (region.columns < kLanes) {
      for (int64_t row = 0; row < region.rows; ++row) {
        const Vec value =
            elements.gather(region.offset + row * region.row_stride, step, region.columns);
        // With no gaps between the rows, a whole vector only spills into those still to come.
        const bool spills = pitch == region.columns && (region.rows - row) * pitch >= kLanes;
        spills ? store(to + row * pitch, value) : store(to + row * pitch, value, region.columns);
      }
    } else if (step == 1) {
      cover(region, pitch, [=](int64_t i, int64_t j) { store(to + j, elements.get(i)); });
    } else if (step == 0) {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { store(to + j, splat(elements.gather(i, 0, 1)[0])); });
    } else {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { store(to + j, elements.gather(i, step, kLanes)); });
    }
  });
}

void write(const Region& to, const float* from, int64_t pitch) {
  if (is_transposed(to)) {
    return with_elements(to.tensor, [&](auto elements) TSFAST_LAMBDA {
      elements.base = elements.at(to.offset);
      copy_transposed(as_elements(from), pitch, elements, to.column_stride, to.rows, to.columns);
    });
  }
  const Region region = merged(to, pitch);
  const int64_t step = region.column_stride;
  with_elements(region.tensor, [=](auto elements) TSFAST_LAMBDA {
    if (region.columns < kLanes) {
      for (int64_t row = 0; row < region.rows; ++row) {
        const Vec value = load(from + row * pitch, region.columns);
        elements.scatter(region.offset + row * region.row_stride, step, region.columns, value);
      }
    } else if (step == 1) {
      cover(region, pitch, [=](int64_t i, int64_t j) { elements.set(i, load(from + j)); });
    } else {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { elements.scatter(i, step, kLanes, load(from + j)); });
    }
  });
}

void copy_rows(const float* from, int64_t from_pitch, float* to, int64_t to_pitch, int64_t rows,
               int64_t columns) {
  for (; rows > 0; --rows, from += from_pitch, to += to_pitch) {
    if (columns >= kLanes) {
      cover_with<kLanes>(columns, [=](int64_t j) TSFAST_LAMBDA { store(to + j, load(from + j)); });
    } else if (columns >= 4) {
      cover_with<4>(columns, [=](int64_t j) TSFAST_LAMBDA { store4(to + j, load4(from + j)); });
    } else {
      to[0] = from[0];  // These three cover one, two or three columns.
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
  // The side whose rows lie further apart is walked along them, to load each cache line once.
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
      // Of each two dimensions, the one with the smaller stride comes later.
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
  const float* packed = in_place_ ? in_place_ + first * columns_ : converted_;
  if (pitch_ == columns_) return packed;
  copy_rows(packed, columns_, padded_, pitch_, rows, columns_);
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
