// CUDA's float16 conversions, on the host.
#pragma once

#include <cstdint>

struct __half {
  uint16_t bits;
};

inline __half __ushort_as_half(uint16_t bits) { return {bits}; }
inline uint16_t __half_as_ushort(__half value) { return value.bits; }

inline float __half2float(__half value) {
  float wide;
  asm("vcvtph2ps %1, %0" : "=x"(wide) : "x"(uint32_t{value.bits}));
  return wide;
}

inline __half __float2half_rn(float value) {
  uint32_t bits;
  asm("vcvtps2ph $0, %1, %0" : "=x"(bits) : "x"(value));
  return {static_cast<uint16_t>(bits)};
}

struct __half2 {
  __half x, y;
};

inline __half2 __floats2half2_rn(float x, float y) {
  return {__float2half_rn(x), __float2half_rn(y)};
}
