// Eight neighbouring elements of a row: what one thread loads, computes and stores at a time.
#pragma once

#include <cstring>
#include <stdexcept>
#include <string>

#include "cuda/common/memory.cuh"

namespace tsfast::gpu {

constexpr int kSegment = 8;

// Indices into one dimension are ints, with room to add two. Offsets into a tensor have 64 bits.
inline void require_int_sizes(In tensor, const char* names) {
  constexpr int64_t kLargest = 1'000'000'000;
  for (const int64_t size : tensor.size) {
    if (size <= kLargest) continue;
    throw std::invalid_argument(std::string("on the cuda back end, ") + names +
                                " must each be at most 10**9; split the input");
  }
}

using Segment = Floats<kSegment>;

template <int N = kSegment, typename Item>
TSFAST_DEVICE Floats<N> floats(Item item) {
  Floats<N> result;
  repeat<N>([&](int i) { result[i] = item(i); });
  return result;
}

TSFAST_DEVICE float sum(const Segment& v) {
  return ((v[0] + v[1]) + (v[2] + v[3])) + ((v[4] + v[5]) + (v[6] + v[7]));
}

TSFAST_DEVICE float dot(const Segment& a, const Segment& b) {
  float total = 0;
  repeat<kSegment>([&](int i) { total = fmaf(a[i], b[i], total); });
  return total;
}

// Stops nvcc from turning a short branch into selects, whose work would always be done.
TSFAST_DEVICE void keep_branch() { asm volatile(""); }

// The first `count` values, then zeros.
TSFAST_DEVICE Segment first_of(Segment values, int count) {
  if (count >= kSegment) return values;
  keep_branch();
  return floats([&](int i) { return i < count ? values[i] : 0; });
}

// N elements, not yet converted. A thread that issues all its loads before it widens any pays
// their latency only once.
template <int N>
struct Bits {
  unsigned word[N];
};

// The rows of a tensor of any float dtype. The dtype and the alignment are uniform branches.
class Rows {
 public:
  Rows(In tensor, int dims)
      : data_(tensor.as<char>()),
        is_float32_(tensor.dtype == DType::kFloat32),
        is_bfloat16_(tensor.dtype == DType::kBFloat16) {
    const int64_t bytes = is_float32_ ? 4 : 2;
    step_ = tensor.stride[dims - 1] * bytes;
    int64_t offsets = reinterpret_cast<intptr_t>(data_);
    for (int dim = 0; dim < dims - 1; ++dim) {
      stride_[dim] = tensor.stride[dim] * bytes;
      if (tensor.size[dim] > 1) offsets |= stride_[dim];
    }
    in_vectors_ = step_ == bytes && tensor.size[dims - 1] % kSegment == 0 && offsets % 16 == 0;
  }

  TSFAST_INLINE explicit operator bool() const { return data_ != nullptr; }

  // For specialize.cuh. `half` is one of the two half dtypes.
  TSFAST_INLINE bool is_dense(DType half) const {
    return !is_float32_ && is_bfloat16_ == (half == DType::kBFloat16) && step_ == 2;
  }
  TSFAST_INLINE void assume_dense(DType half) {
    is_float32_ = false;
    is_bfloat16_ = half == DType::kBFloat16;
    step_ = 2;
  }

  template <typename Index = int>
  TSFAST_DEVICE char* row(Index i = 0, Index j = 0, Index k = 0) const {
    return data_ + i * stride_[0] + j * stride_[1] + k * stride_[2];
  }

  template <typename Index>
  TSFAST_DEVICE char* ahead(char* ptr, Index columns) const {
    return ptr + columns * step_;
  }

  // `ptr` is a multiple of N into its row. Elements from `count` on are 0, and are not read.
  // Those before `first` need not be read.
  template <int N = kSegment>
  TSFAST_DEVICE Bits<N> fetch(const char* ptr, int count, int first = 0) const {
    Bits<N> bits{};
    if (count <= 0) return bits;
    if (!in_vectors_) return gather<N>(ptr, first, count);
    if (is_float32_) {
      repeat<N / 4>([&](int i) { copy_in<4>(bits.word + 4 * i, ptr + 16 * i); });
    } else {
      copy_in<N / 2>(bits.word, ptr);
    }
    return bits;
  }

  template <int N>
  TSFAST_DEVICE Floats<N> widen(const Bits<N>& bits) const {
    if (is_float32_) return floats<N>([&](int i) { return __uint_as_float(bits.word[i]); });
    if (is_bfloat16_) {
      return floats<N>([&](int i) {
        return __uint_as_float(i % 2 ? bits.word[i / 2] & 0xFFFF0000 : bits.word[i / 2] << 16);
      });
    }
    return floats<N>([&](int i) { return __half2float(__ushort_as_half(half_of(bits, i))); });
  }

  TSFAST_DEVICE Segment load(const char* ptr, int count) const { return widen(fetch(ptr, count)); }

  // Returns the values as they were stored. `count` is positive.
  TSFAST_DEVICE Segment store(char* ptr, int count, const Segment& values) const {
    const Bits<kSegment> bits = narrow(values);
    if (in_vectors_) {
      copy_out(ptr, bits.word);
      if (is_float32_) copy_out(ptr + 16, bits.word + 4);
    } else {
      scatter(ptr, count, bits);
    }
    return widen(bits);
  }

 private:
  template <int kWords>
  TSFAST_DEVICE static void copy_in(unsigned* words, const char* ptr) {
    struct alignas(4 * kWords) Vector {
      unsigned word[kWords];
    };
    const Vector vector = *reinterpret_cast<const Vector*>(ptr);
    repeat<kWords>([&](int i) { words[i] = vector.word[i]; });
  }

  TSFAST_DEVICE static void copy_out(char* ptr, const unsigned* words) {
    __stwb(reinterpret_cast<uint4*>(ptr), uint4{words[0], words[1], words[2], words[3]});
  }

  template <int N>
  TSFAST_DEVICE static uint16_t half_of(const Bits<N>& bits, int i) {
    return bits.word[i / 2] >> i % 2 * 16;
  }

  template <int N>
  TSFAST_DEVICE Bits<N> gather(const char* ptr, int first, int count) const {
    Bits<N> bits{};
    const auto wanted = [&](int i) { return i >= first && i < count; };
    if (is_float32_) {
      repeat<N>([&](int i) {
        if (wanted(i)) bits.word[i] = *reinterpret_cast<const unsigned*>(ptr + i * step_);
      });
    } else {
      repeat<N>([&](int i) {
        const unsigned half = wanted(i) ? *reinterpret_cast<const uint16_t*>(ptr + i * step_) : 0;
        bits.word[i / 2] |= half << i % 2 * 16;
      });
    }
    return bits;
  }

  // The tensors that kernels write are dense along their rows.
  TSFAST_DEVICE void scatter(char* ptr, int count, const Bits<kSegment>& bits) const {
    if (is_float32_) {
      repeat<kSegment>([&](int i) {
        if (i < count) reinterpret_cast<unsigned*>(ptr)[i] = bits.word[i];
      });
    } else {
      repeat<kSegment>([&](int i) {
        if (i < count) reinterpret_cast<uint16_t*>(ptr)[i] = half_of(bits, i);
      });
    }
  }

  TSFAST_DEVICE Bits<kSegment> narrow(const Segment& v) const {
    Bits<kSegment> bits{};
    const auto pack = [&](int i, auto pair) { memcpy(bits.word + i, &pair, sizeof pair); };
    if (is_float32_) {
      repeat<kSegment>([&](int i) { bits.word[i] = __float_as_uint(v[i]); });
    } else if (is_bfloat16_) {
      repeat<kSegment / 2>([&](int i) { pack(i, __floats2bfloat162_rn(v[2 * i], v[2 * i + 1])); });
    } else {
      repeat<kSegment / 2>([&](int i) { pack(i, __floats2half2_rn(v[2 * i], v[2 * i + 1])); });
    }
    return bits;
  }

  char* data_;
  int64_t stride_[Tensor::kMaxDims - 1] = {}, step_;  // In bytes.
  // Not bools: an instruction can test an int straight from the kernel's constant bank.
  int is_float32_, is_bfloat16_;
  int in_vectors_;  // Whether every segment is whole, dense and aligned.
};

}  // namespace tsfast::gpu
