// The mixer's two batch norms. Each follows a GELU.
#pragma once

#include "cuda/patch_mixer/gelu.cuh"

namespace tsfast::gpu {

// One channel's norm. The mean is subtracted first, so a large one costs no precision.
struct ChannelNorm {
  float mean, scale, beta;

  TSFAST_DEVICE Segment centered(const Segment& input) const {
    return floats([&](int i) { return gelu(input[i]) - mean; });
  }

  TSFAST_DEVICE Segment output(const Segment& centered) const {
    return floats([&](int i) { return fmaf(centered[i], scale, beta); });
  }

  // h = x + norm1(gelu(u)), and 0 from `count` on. It is computed again wherever it is needed.
  TSFAST_DEVICE Segment residual(const Segment& x, const Segment& centered, int count) const {
    const Segment branch = output(centered);
    return first_of(floats([&](int i) { return x[i] + branch[i]; }), count);
  }
};

struct Norm {
  float *means, *variances;
  const float *gamma, *beta;
  int channels;
  float eps;

  Norm(In stats, In gamma, In beta, double eps)
      : means(stats.as()),
        variances(means + stats.size[1]),
        gamma(gamma.as()),
        beta(beta.as()),
        channels(stats.size[1]),
        eps(eps) {}

  TSFAST_DEVICE float inverse_stdev(float variance) const { return rsqrtf(variance + eps); }

  TSFAST_DEVICE ChannelNorm with(int channel, float mean, float variance) const {
    return {mean, gamma[channel] * inverse_stdev(variance), beta[channel]};
  }

  // From the stored statistics, which an earlier kernel must have written.
  TSFAST_DEVICE ChannelNorm of(int channel) const {
    return channel < channels ? with(channel, means[channel], variances[channel]) : ChannelNorm{};
  }
};

}  // namespace tsfast::gpu
