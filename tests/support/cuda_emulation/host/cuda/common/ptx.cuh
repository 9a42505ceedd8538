// Stands in for csrc/cuda/common/ptx.cuh.
#pragma once

#include <cfloat>

#include "cuda/common/launch.cuh"

namespace tsfast::gpu::ptx {

inline bool has_tf32() { return emulation::has_tf32(); }

inline float exp2(float x) {
  const float power = exp2f(x);
  return power < FLT_MIN ? 0 : power;
}

inline float to_tf32(float x) {
  if (!has_tf32() || !isfinite(x)) return x;
  return __uint_as_float((__float_as_uint(x) + 0x1000) & 0xFFFFE000);
}

inline void mma(float (&c)[4], const float (&a)[4], const float (&b)[2]) {
  emulation::Fragments own{c, a, b};
  emulation::meet(EMULATION_SITE, &own, emulation::multiply);
}

}  // namespace tsfast::gpu::ptx
