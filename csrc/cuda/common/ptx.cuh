// The instructions that CUDA C++ has no intrinsic for. The tests' emulation replaces this file.
#pragma once

#include "cuda/common/launch.cuh"

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 800
#define TSFAST_FROM_SM_80(...) __VA_ARGS__
#else
#define TSFAST_FROM_SM_80(...)
#endif

namespace tsfast::gpu::ptx {

// `to_tf32` and `mma` do nothing without it.
TSFAST_DEVICE bool has_tf32() { return TSFAST_FROM_SM_80(true ||) false; }

// To two ulps. A subnormal result is 0.
TSFAST_DEVICE float exp2(float x) {
  asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}

// To the nearest, and a tie away from 0.
TSFAST_DEVICE float to_tf32(float x) {
  unsigned bits = __float_as_uint(x);
  TSFAST_FROM_SM_80(asm("cvt.rna.tf32.f32 %0, %1;" : "=r"(bits) : "f"(x)));
  return __uint_as_float(bits);
}

// c[16, 8] += a[16, 8] x b[8, 8] across the warp. The operands are truncated to TF32, and the sum
// to float32. With g = lane / 4 and t = lane % 4, a lane holds
//   a: [g, t], [g + 8, t], [g, t + 4], [g + 8, t + 4]
//   b: [t, g], [t + 4, g]
//   c: [g, 2t], [g, 2t + 1], [g + 8, 2t], [g + 8, 2t + 1]
TSFAST_DEVICE void mma(float (&c)[4], const float (&a)[4], const float (&b)[2]) {
  TSFAST_FROM_SM_80(
      asm("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32"
          " {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" : "+f"(c[0]),
          "+f"(c[1]), "+f"(c[2]), "+f"(c[3]) : "r"(__float_as_uint(a[0])),
          "r"(__float_as_uint(a[1])), "r"(__float_as_uint(a[2])), "r"(__float_as_uint(a[3])),
          "r"(__float_as_uint(b[0])), "r"(__float_as_uint(b[1]))));
}

}  // namespace tsfast::gpu::ptx
