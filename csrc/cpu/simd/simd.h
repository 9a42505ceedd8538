// A small vector type over the GCC and Clang vector extensions.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "common/tensor.h"

// The tests override the width to run the 16-lane logic on a CPU without AVX-512.
#ifndef TSFAST_LANES
#if defined(__AVX512F__)
#define TSFAST_LANES 16
#elif defined(__AVX2__)
#define TSFAST_LANES 8
#else
#define TSFAST_LANES 4
#endif
#endif

#define TSFAST_NATIVE_AVX512 (__AVX512F__ && TSFAST_LANES == 16)
#define TSFAST_NATIVE_AVX2 (__AVX2__ && TSFAST_LANES == 8)
#define TSFAST_UNROLL _Pragma("GCC unroll 16")
#define TSFAST_LAMBDA __attribute__((always_inline))  // TSFAST_INLINE, for a lambda.
#define TSFAST_NOINLINE __attribute__((noinline))

namespace tsfast::TSFAST_ISA {

constexpr int kLanes = TSFAST_LANES;
constexpr int kLine = 16;  // Floats in a cache line.
// AVX-512's intrinsics take this mask because GCC 12 warns, wrongly, of the unmasked ones.
constexpr uint16_t kAllLanes = 0xFFFF;

using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));  // A comparison gives 0 or -1.
using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));

TSFAST_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
TSFAST_INLINE int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
TSFAST_INLINE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
TSFAST_INLINE int64_t round_up(int64_t a, int64_t b) { return divide_up(a, b) * b; }

TSFAST_INLINE Vec splat(float value) { return value - Vec{}; }

// GCC would otherwise load a vector again for each use, and an x86 core has few loads to spare.
TSFAST_INLINE Vec in_register(Vec value) {
#if TSFAST_NATIVE_AVX512 || TSFAST_NATIVE_AVX2
  asm("" : "+v"(value));
#endif
  return value;
}

TSFAST_INLINE Ints lane_numbers() {
  Ints numbers{};
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Unlike memcpy, these tell the compiler that only floats can change.
using UnalignedVec __attribute__((aligned(1))) = Vec;
TSFAST_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
TSFAST_INLINE void store(float* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }

// Half as many lanes, in the same register.
constexpr int kDoubleLanes = kLanes / 2;
using Doubles = double __attribute__((vector_size(4 * kLanes)));
using HalfVec __attribute__((aligned(1))) = float __attribute__((vector_size(2 * kLanes)));

TSFAST_INLINE Doubles load_doubles(const float* from) {
  return __builtin_convertvector(*reinterpret_cast<const HalfVec*>(from), Doubles);
}
TSFAST_INLINE void store(float* to, Doubles value) {
  *reinterpret_cast<HalfVec*>(to) = __builtin_convertvector(value, HalfVec);
}

// Touches only the first `count` lanes' memory. The other lanes load as 0.
TSFAST_INLINE Vec load(const float* from, int count) {
#if TSFAST_NATIVE_AVX512
  return _mm512_maskz_loadu_ps((1u << count) - 1, from);
#elif TSFAST_NATIVE_AVX2
  return _mm256_maskload_ps(from, (__m256i)(lane_numbers() < count));
#else
  Vec value{};
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
    if (lane < count) value[lane] = from[lane];
  }
  return value;
#endif
}

TSFAST_INLINE void store(float* to, Vec value, int count) {
#if TSFAST_NATIVE_AVX512
  _mm512_mask_storeu_ps(to, (1u << count) - 1, value);
#elif TSFAST_NATIVE_AVX2  // Its masked store is slower than this on AMD.
  if (count >= kLanes) return store(to, value);
  __m128 rest = _mm256_castps256_ps128(value);
  if (count >= 4) _mm_storeu_ps(to, rest), rest = _mm256_extractf128_ps(value, 1), to += 4;
  if (count > 0 && count & 2) std::memcpy(to, &rest, 8), rest = _mm_movehl_ps(rest, rest), to += 2;
  if (count > 0 && count & 1) std::memcpy(to, &rest, 4);
#else
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
    if (lane < count) to[lane] = value[lane];
  }
#endif
}

// A store that bypasses the cache, and so does not read the line first. `to` is aligned, and other
// threads see it only after `finish_streaming`.
TSFAST_INLINE void stream(float* to, Vec value) {
#if TSFAST_NATIVE_AVX512
  _mm512_stream_ps(to, value);
#elif TSFAST_NATIVE_AVX2
  _mm256_stream_ps(to, value);
#else
  store(to, value);
#endif
}

TSFAST_INLINE void finish_streaming() {
#if TSFAST_NATIVE_AVX512 || TSFAST_NATIVE_AVX2
  _mm_sfence();
#endif
}

// Unlike a product with 0 or 1, this also clears a NaN.
TSFAST_INLINE Vec only_where(Ints condition, Vec value) { return (Vec)(condition & (Ints)value); }

TSFAST_INLINE Vec abs(Vec value) { return (Vec)((Ints)value & 0x7FFFFFFF); }

// Both keep a NaN.
TSFAST_INLINE Vec at_most(Vec value, float limit) {
#if TSFAST_NATIVE_AVX512
  return _mm512_maskz_min_ps(kAllLanes, splat(limit), value);
#elif TSFAST_NATIVE_AVX2
  return _mm256_min_ps(splat(limit), value);
#else
  return value > limit ? splat(limit) : value;
#endif
}
TSFAST_INLINE Vec at_least(Vec value, float limit) {
#if TSFAST_NATIVE_AVX512
  return _mm512_maskz_max_ps(kAllLanes, splat(limit), value);
#elif TSFAST_NATIVE_AVX2
  return _mm256_max_ps(splat(limit), value);
#else
  return value < limit ? splat(limit) : value;
#endif
}

TSFAST_INLINE Vec sqrt(Vec value) {
#if TSFAST_NATIVE_AVX512
  return _mm512_maskz_sqrt_ps(kAllLanes, value);
#elif TSFAST_NATIVE_AVX2
  return _mm256_sqrt_ps(value);
#else
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
    value[lane] = __builtin_sqrtf(value[lane]);
  }
  return value;
#endif
}

// Four floats, which every instruction set can transpose and move at once.
using Float4 = float __attribute__((vector_size(16)));
using UnalignedFloat4 __attribute__((aligned(1))) = Float4;
TSFAST_INLINE Float4 load4(const float* from) {
  return *reinterpret_cast<const UnalignedFloat4*>(from);
}
TSFAST_INLINE void store4(float* to, Float4 value) {
  *reinterpret_cast<UnalignedFloat4*>(to) = value;
}

constexpr auto kAdd = [](auto a, auto b) TSFAST_LAMBDA { return a + b; };
constexpr auto kMax = [](auto a, auto b) TSFAST_LAMBDA { return a > b ? a : b; };

template <typename Combine>
TSFAST_INLINE Float4 reduce_to_four(Vec value, Combine combine) {
  Float4 four = {value[0], value[1], value[2], value[3]};
  TSFAST_UNROLL for (int i = 4; i < kLanes; i += 4) {
    four = combine(four, Float4{value[i], value[i + 1], value[i + 2], value[i + 3]});
  }
  return four;
}

template <typename Combine>
TSFAST_INLINE float reduce(Vec value, Combine combine) {
  Float4 four = reduce_to_four(value, combine);
  four = combine(four, Float4{four[2], four[3], four[2], four[3]});
  return combine(four[0], four[1]);
}

TSFAST_INLINE float sum(Vec value) { return reduce(value, kAdd); }

TSFAST_INLINE bool all(Ints condition) { return sum(only_where(~condition, splat(1))) == 0; }

// Bit i is set if the condition holds in lane i.
TSFAST_INLINE uint32_t bits_of(Ints condition) {
#if TSFAST_NATIVE_AVX512
  return _mm512_movepi32_mask((__m512i)condition);
#elif TSFAST_NATIVE_AVX2
  return _mm256_movemask_ps((Vec)condition);
#else
  return sum(only_where(condition, __builtin_convertvector(1 << lane_numbers(), Vec)));
#endif
}

// The address need not be valid, so it is not computed as a pointer.
TSFAST_INLINE void prefetch(const float* base, int64_t offset) {
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(base) + offset * 4));
}

// The elements of an array that one vector holds: kLanes of them, or the few at the array's end.
template <bool kWhole>
struct Span {
  int64_t offset;
  int count = kLanes;

  TSFAST_INLINE Span operator+(int64_t shift) const { return {offset + shift, count}; }
  TSFAST_INLINE Vec load(const float* array) const {
    return kWhole ? TSFAST_ISA::load(array + offset) : TSFAST_ISA::load(array + offset, count);
  }
  TSFAST_INLINE void store(float* array, Vec value) const {
    kWhole ? TSFAST_ISA::store(array + offset, value)
           : TSFAST_ISA::store(array + offset, value, count);
  }
  TSFAST_INLINE Ints active() const { return kWhole ? ~Ints{} : lane_numbers() < count; }
  // 0 past the array's end.
  TSFAST_INLINE Vec masked(Vec value) const { return only_where(active(), value); }
};

// Kahan's summation, whose error does not grow with the number of terms. `compensation` starts at
// 0.
template <bool kWhole = true>
TSFAST_INLINE void add_compensated(float* total, float* compensation, Vec term,
                                   Span<kWhole> at = {0}) {
  const Vec before = at.load(total), corrected = term - at.load(compensation),
            after = before + corrected;
  at.store(total, after);
  at.store(compensation, only_where(abs(after) < __builtin_inff(), (after - before) - corrected));
}

// Calls body(span) for the spans that cover `count` elements.
template <typename Body>
TSFAST_INLINE void for_each_vector(int64_t count, Body body) {
  int64_t offset = 0;
  for (; offset + kLanes <= count; offset += kLanes) body(Span<true>{offset});
  if (offset < count) body(Span<false>{offset, static_cast<int>(count - offset)});
}

// Calls body(start) for pieces of kSize that cover a `count` of at least kSize. The last overlaps
// the one before it, which a copy does not mind.
template <int kSize, typename Body>
TSFAST_INLINE void cover_with(int64_t count, Body body) {
  for (int64_t start = 0; start < count - kSize; start += kSize) body(start);
  body(count - kSize);
}

template <int kValue>
using Constant = std::integral_constant<int, kValue>;

// Calls body(Constant<count>), for a count from 1 to kMost.
template <int kMost, typename Body>
TSFAST_INLINE void with_constant(int64_t count, Body body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_constant<kMost - 1>(count, body);
  }
  body(Constant<kMost>{});
}

}  // namespace tsfast::TSFAST_ISA
