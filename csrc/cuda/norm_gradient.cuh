// The way back through one of the mixer's norms and its GELU. It needs sums over the batch first.
#pragma once

#include "cuda/mixer.cuh"

namespace tsfast::gpu {

// Of the incoming gradients, of the standardized values, and of their products.
template <typename T>
struct NormSums {
  T grads, values, products;

  template <typename Other>
  TSFAST_DEVICE NormSums operator+(const NormSums<Other>& other) const {
    return {grads + other.grads, values + other.values, products + other.products};
  }
};

TSFAST_DEVICE NormSums<float> norm_terms(const Norm& norm, const Place& at, const Quad& input,
                                         const Quad& grad) {
  const Quad standard = norm.standardized(input, at.middle);
  return {sum(each([&](int i) { return i < at.count ? grad[i] : 0; })),
          sum(each([&](int i) { return i < at.count ? standard[i] : 0; })),
          sum(each([&](int i) { return i < at.count ? grad[i] * standard[i] : 0; }))};
}

struct NormGradient {
  Norm norm;
  float *dgamma, *dbeta;
  // What the batch's statistics take from all of a channel's gradients alike.
  float* levels;
  bool from_batch;
  double count;
  float inverse_count;

  NormGradient(const Norm& norm, Out dgamma, Out dbeta, bool from_batch, int64_t count)
      : norm(norm),
        dgamma(dgamma.as()),
        dbeta(dbeta.as()),
        levels(workspace(numel(dgamma))),
        from_batch(from_batch),
        count(count),
        inverse_count(1.0 / count) {}

  // After FinishNormSums.
  TSFAST_DEVICE Quad operator()(const Place& at, const Quad& input, Quad grad) const {
    const int64_t channel = at.middle;
    if (from_batch) {
      const Quad standard = norm.standardized(input, channel);
      const float level = levels[channel], slope = dgamma[channel] * inverse_count;
      grad = each([&](int i) { return grad[i] - level - standard[i] * slope; });
    }
    const float scale = norm.gamma[channel] * norm.inverse_stdev(channel);
    return each([&](int i) { return i < at.count ? grad[i] * scale * gelu_slope(input[i]) : 0; });
  }
};

// A warp adds up one channel's row of `[channels, splits]` sums.
struct FinishNormSums {
  const NormSums<float>* parts;
  int64_t channels, splits;
  NormGradient result;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t channel = block * kWarps + warp_id();
    if (channel >= channels) return;
    NormSums<double> sums{};
    for (int64_t split = lane_id(); split < splits; split += kLanes) {
      sums = sums + parts[channel * splits + split];
    }
    sums = reduce_lanes(sums);
    if (lane_id() != 0) return;
    // The mean of a batch's standardized values is 0, but for the rounding of the saved mean.
    const double offset = sums.values / result.count;
    const double dgamma = sums.products - (result.from_batch ? offset * sums.grads : 0);
    result.dbeta[channel] = sums.grads;
    result.dgamma[channel] = dgamma;
    result.levels[channel] = (sums.grads - offset * dgamma) / result.count;
  }
};

inline void finish_sums(const NormSums<float>* parts, int64_t channels, int64_t splits,
                        const NormGradient& result) {
  launch(ceil_div(channels, kWarps), FinishNormSums{parts, channels, splits, result});
}

}  // namespace tsfast::gpu
