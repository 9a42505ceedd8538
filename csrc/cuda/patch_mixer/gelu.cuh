// The exact GELU, x * cdf(x), and its slope, from the normal distribution's tail.
#pragma once

#include "cuda/common/ptx.cuh"
#include "cuda/common/segment.cuh"

namespace tsfast::gpu {

// cdf(-a) for a >= 0. The polynomial is a minimax fit of its log2, weighted so that neither the
// tail nor a * tail errs by 2e-8. It decreases monotonically, so a needs no clamp.
TSFAST_DEVICE float normal_tail(float a) {
  float p = -2.3349437e-6f;
  p = fmaf(p, a, 3.37377496e-5f);
  p = fmaf(p, a, -1.61293516e-4f);
  p = fmaf(p, a, -1.91704341e-4f);
  p = fmaf(p, a, 7.12686637e-3f);
  p = fmaf(p, a, -5.25336154e-2f);
  p = fmaf(p, a, -4.59198296e-1f);
  p = fmaf(p, a, -1.151106f);
  return ptx::exp2(fmaf(p, a, -1));
}

TSFAST_DEVICE float gelu(float x) { return fmaf(-fabsf(x), normal_tail(fabsf(x)), fmaxf(x, 0)); }

// Beside gelu(x), it costs only the density.
TSFAST_DEVICE float gelu_slope(float x) {
  const float density = ptx::exp2(fmaf(x * x, -0.72134752f, -1.32574806f));
  const float on_the_left = fmaf(-fabsf(x), density, normal_tail(fabsf(x)));
  return x > 0 ? 1 - on_the_left : on_the_left;
}

TSFAST_DEVICE Segment gelu(const Segment& x) {
  return floats([&](int i) { return gelu(x[i]); });
}

}  // namespace tsfast::gpu
