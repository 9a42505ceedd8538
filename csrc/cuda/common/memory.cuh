// Loads and stores of four elements (a quad) at a time, as one instruction where they are adjacent
// and aligned. The dtype is a uniform branch at run time, which keeps each kernel to one copy.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "cuda/common/launch.cuh"

namespace tsfast::gpu {

template <typename T>
struct alignas(4 * sizeof(T)) Four {
  T item[4];
  TSFAST_DEVICE T& operator[](int i) { return item[i]; }
  TSFAST_DEVICE T operator[](int i) const { return item[i]; }
};

using Quad = Four<float>;
using Flags = Four<uint8_t>;

template <typename T = float, typename Item>
TSFAST_DEVICE Four<T> each(Item item) {
  return {{T(item(0)), T(item(1)), T(item(2)), T(item(3))}};
}

template <int N>
struct Floats {
  float item[N];

  TSFAST_DEVICE float& operator[](int i) { return item[i]; }
  TSFAST_DEVICE float operator[](int i) const { return item[i]; }
};

// A loop that is always unrolled, so that what it indexes can stay in registers.
template <int N, typename Visit>
TSFAST_DEVICE void repeat(Visit visit) {
#pragma unroll
  for (int i = 0; i < N; ++i) visit(i);
}

template <int N>
TSFAST_DEVICE Floats<N> operator+(const Floats<N>& a, Floats<N> b) {
#pragma unroll
  for (int i = 0; i < N; ++i) b[i] += a[i];
  return b;
}

TSFAST_DEVICE float sum(const Quad& v) { return (v[0] + v[1]) + (v[2] + v[3]); }

// How many of the four indices from `first` on lie before `end`.
TSFAST_DEVICE int quad_count(int64_t first, int64_t end) { return max64(min64(end - first, 4), 0); }

template <typename T>
TSFAST_DEVICE bool is_vector(const T* first, int64_t step, int count) {
  return count == 4 && step == 1 && reinterpret_cast<uintptr_t>(first) % sizeof(Four<T>) == 0;
}

// Items past `count` are 0, and their memory is not touched.
template <typename T>
TSFAST_DEVICE Four<T> read(const T* first, int64_t step, int count) {
  if (is_vector(first, step, count)) return *reinterpret_cast<const Four<T>*>(first);
  return each<T>([&](int i) { return i < count ? first[i * step] : T(0); });
}

// __stwb is the ordinary store to global memory. nvcc would split an assignment into four.
TSFAST_DEVICE void write_vector(float* first, const Quad& v) {
  __stwb(reinterpret_cast<float4*>(first), float4{v[0], v[1], v[2], v[3]});
}
TSFAST_DEVICE void write_vector(uint16_t* first, const Four<uint16_t>& v) {
  __stwb(reinterpret_cast<ushort4*>(first), ushort4{v[0], v[1], v[2], v[3]});
}
TSFAST_DEVICE void write_vector(uint8_t* first, const Flags& v) {
  __stwb(reinterpret_cast<uchar4*>(first), uchar4{v[0], v[1], v[2], v[3]});
}

template <typename T>
TSFAST_DEVICE void write(T* first, int64_t step, int count, const Four<T>& values) {
  if (is_vector(first, step, count)) return write_vector(first, values);
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    if (i < count) first[i * step] = values[i];
  }
}

TSFAST_DEVICE float widen(uint16_t bits, DType dtype) {
  return dtype == DType::kFloat16 ? __half2float(__ushort_as_half(bits))
                                  : __uint_as_float(static_cast<unsigned>(bits) << 16);
}

TSFAST_DEVICE uint16_t narrow(float value, DType dtype) {
  return dtype == DType::kFloat16 ? __half_as_ushort(__float2half_rn(value))
                                  : __bfloat16_as_ushort(__float2bfloat16_rn(value));
}

TSFAST_DEVICE float load_one(In tensor, int64_t offset) {
  if (tensor.dtype == DType::kFloat32) return tensor.as()[offset];
  return widen(tensor.as<uint16_t>()[offset], tensor.dtype);
}

TSFAST_DEVICE Quad load(In tensor, int64_t offset, int64_t step, int count) {
  if (tensor.dtype == DType::kFloat32) return read(tensor.as() + offset, step, count);
  const Four<uint16_t> bits = read(tensor.as<uint16_t>() + offset, step, count);
  return each([&](int i) { return widen(bits[i], tensor.dtype); });
}

TSFAST_DEVICE void store(Out tensor, int64_t offset, int64_t step, int count, const Quad& values) {
  if (tensor.dtype == DType::kFloat32) return write(tensor.as() + offset, step, count, values);
  const auto bits = each<uint16_t>([&](int i) { return narrow(values[i], tensor.dtype); });
  write(tensor.as<uint16_t>() + offset, step, count, bits);
}

TSFAST_DEVICE float value_or(const float* optional, int64_t index, float otherwise) {
  return optional ? optional[index] : otherwise;
}

TSFAST_DEVICE int64_t offset_of(In tensor, int64_t outer, int64_t middle, int64_t inner) {
  return outer * tensor.stride[0] + middle * tensor.stride[1] + inner * tensor.stride[2];
}

// Up to four elements along the last dimension of a three-dimensional tensor.
struct QuadCoords {
  int64_t outer, middle, inner;
  int count;  // 0 outside the tensor.

  TSFAST_DEVICE int64_t offset(In tensor) const { return offset_of(tensor, outer, middle, inner); }
};

TSFAST_DEVICE Quad load(In tensor, const QuadCoords& at) {
  return load(tensor, at.offset(tensor), tensor.stride[2], at.count);
}

TSFAST_DEVICE void store(Out tensor, const QuadCoords& at, const Quad& values) {
  store(tensor, at.offset(tensor), tensor.stride[2], at.count, values);
}

// Which elements are in bounds and, if there is a mask, set in it.
TSFAST_DEVICE Flags load_valid(In mask, const QuadCoords& at) {
  if (!mask) return each<uint8_t>([&](int i) { return i < at.count; });
  return read(mask.as<uint8_t>() + at.offset(mask), mask.stride[2], at.count);
}

// Numbers the quads of an `[outer, middle, inner]` tensor. None crosses the end of a row.
struct Quads {
  int64_t middle, inner, per_row, count;

  explicit Quads(In tensor)
      : middle(tensor.size[1]),
        inner(tensor.size[2]),
        per_row(ceil_div(inner, 4)),
        count(tensor.size[0] * middle * per_row) {}

  // The blocks that it takes to give each quad a thread.
  int64_t blocks() const { return ceil_div(count, kThreads); }

  TSFAST_DEVICE QuadCoords operator[](int64_t index) const {
    const int64_t row = index / per_row, first = index % per_row * 4;
    return {row / middle, row % middle, first, index < count ? quad_count(first, inner) : 0};
  }

  // This thread's quads, when `splits` blocks share them all.
  template <typename Visit>
  TSFAST_DEVICE void for_each(int64_t split, int64_t splits, Visit visit) const {
    for (int64_t index = split * kThreads + thread_id(); index < count;
         index += splits * kThreads) {
      visit((*this)[index]);
    }
  }
};

inline int64_t numel(In tensor) {
  return tensor.size[0] * tensor.size[1] * tensor.size[2] * tensor.size[3];
}

}  // namespace tsfast::gpu
