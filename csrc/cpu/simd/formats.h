// The storage formats, each a vector of stored elements with its conversions to and from float32.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

using Shorts = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bytes = uint8_t __attribute__((vector_size(kLanes)));

TSFAST_INLINE Bits zero_extend(Shorts values) {
#if TSFAST_NATIVE_AVX512
  return (Bits)_mm512_maskz_cvtepu16_epi32(kAllLanes, (__m256i)values);
#elif TSFAST_NATIVE_AVX2
  return (Bits)_mm256_cvtepu16_epi32((__m128i)values);
#else
  return __builtin_convertvector(values, Bits);
#endif
}

// For values that fit.
TSFAST_INLINE Shorts to_shorts(Bits values) {
#if TSFAST_NATIVE_AVX512
  return (Shorts)_mm512_maskz_cvtepi32_epi16(kAllLanes, (__m512i)values);
#elif TSFAST_NATIVE_AVX2
  return (Shorts)_mm_packus_epi32(_mm256_castsi256_si128((__m256i)values),
                                  _mm256_extracti128_si256((__m256i)values, 1));
#else
  return __builtin_convertvector(values, Shorts);
#endif
}

struct Float32 {
  using Element = float;
  using Stored = Vec;
  static TSFAST_INLINE Vec widen(Vec stored) { return stored; }
  static TSFAST_INLINE Vec narrow(Vec value) { return value; }
};

struct BFloat16 {
  using Element = uint16_t;
  using Stored = Shorts;
  static TSFAST_INLINE Vec widen(Shorts stored) { return (Vec)(zero_extend(stored) << 16); }
  static TSFAST_INLINE Shorts narrow(Vec value) {
    const Bits bits = (Bits)value, rounded = (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16;
    return to_shorts(value != value ? Bits{} + 0x7FC0 : rounded);
  }
};

struct Float16 {
  using Element = uint16_t;
  using Stored = Shorts;
#if TSFAST_NATIVE_AVX512
  static TSFAST_INLINE Vec widen(Shorts stored) {
    return _mm512_maskz_cvtph_ps(kAllLanes, (__m256i)stored);
  }
  static TSFAST_INLINE Shorts narrow(Vec value) {
    return (Shorts)_mm512_maskz_cvtps_ph(kAllLanes, value, _MM_FROUND_TO_NEAREST_INT);
  }
#elif TSFAST_NATIVE_AVX2
  static TSFAST_INLINE Vec widen(Shorts stored) { return _mm256_cvtph_ps((__m128i)stored); }
  static TSFAST_INLINE Shorts narrow(Vec value) {
    return (Shorts)_mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT);
  }
#else
  static constexpr uint32_t kRebias = (127 - 15) << 23;

  static TSFAST_INLINE Vec widen(Shorts stored) {
    const Bits bits = zero_extend(stored), magnitude = bits & 0x7FFF;
    const Bits normal = (magnitude << 13) + kRebias;
    const Bits subnormal = (Bits)(__builtin_convertvector((Ints)magnitude, Vec) * 0x1p-24f);
    const Bits finite = (Ints)magnitude < 0x0400 ? subnormal : normal;
    return (Vec)(((Ints)magnitude >= 0x7C00 ? normal + kRebias : finite) | (bits & 0x8000) << 16);
  }

  static TSFAST_INLINE Shorts narrow(Vec value) {
    const Vec magnitude = abs(value);
    const Bits bits = (Bits)magnitude;
    const Bits normal = (bits - kRebias + 0x0FFF + ((bits >> 13) & 1)) >> 13;
    // Floats just above 0.5 are 2**-24 apart, so this addition does the rounding.
    const Bits subnormal = (Bits)(magnitude + 0.5f) - (Bits)splat(0.5f);
    const Bits finite = magnitude < 0x1p-14f ? subnormal : normal;
    const Bits special = value != value ? Bits{} + 0x7E00 : Bits{} + 0x7C00;
    return to_shorts((magnitude < 65520.f ? finite : special) | (((Bits)value >> 16) & 0x8000));
  }
#endif
};

struct Bool {
  using Element = uint8_t;
  using Stored = Bytes;
  static TSFAST_INLINE Vec widen(Bytes stored) {
#if TSFAST_NATIVE_AVX512
    const Ints values = (Ints)_mm512_maskz_cvtepu8_epi32(kAllLanes, (__m128i)stored);
#elif TSFAST_NATIVE_AVX2
    const Ints values = (Ints)_mm256_cvtepu8_epi32(_mm_cvtsi64_si128((int64_t)stored));
#else
    const Ints values = __builtin_convertvector(stored, Ints);
#endif
    return only_where(values > 0, splat(1));
  }
  static TSFAST_INLINE Bytes narrow(Vec value) {
    return __builtin_convertvector(to_shorts((Bits)(value != 0) >> 31), Bytes);
  }
};

}  // namespace tsfast::TSFAST_ISA
