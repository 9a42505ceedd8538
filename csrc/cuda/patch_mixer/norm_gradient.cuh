// The backward pass of one of the mixer's norms and its GELU. It needs sums over the batch first.
#pragma once

#include "cuda/patch_mixer/norm.cuh"

namespace tsfast::gpu {

// The sums of the incoming gradients, of the centered values, and of their products.
template <typename T>
struct NormSums {
  T grads, values, products;

  template <typename Other>
  TSFAST_DEVICE NormSums operator+(const NormSums<Other>& other) const {
    return {grads + other.grads, values + other.values, products + other.products};
  }
};

// `grad` is 0 from `count` on.
TSFAST_DEVICE NormSums<float> norm_terms(const Segment& grad, const Segment& centered, int count) {
  const Segment values = first_of(centered, count);
  return {sum(grad), sum(values), dot(grad, values)};
}

// For one channel. Batch statistics subtract `constant + slope * (value - mean)` from a gradient.
struct alignas(16) ChannelGradient {
  float mean, scale, constant, slope;

  // The gradient of the GELU's input, and 0 from `count` on.
  TSFAST_DEVICE Segment operator()(const Segment& input, const Segment& grad, int count) const {
    const auto through = [&](int i) {
      return (grad[i] - constant - (gelu(input[i]) - mean) * slope) * scale * gelu_slope(input[i]);
    };
    return first_of(floats(through), count);
  }
};

struct NormGradient {
  Norm norm;
  float *dgamma, *dbeta;
  bool from_batch;
  double inverse_count;

  // Many blocks may call it for one channel. Only one `stores` the parameters' gradients.
  TSFAST_DEVICE ChannelGradient finalize(int channel, const NormSums<double>& sums,
                                         bool stores) const {
    const float inverse_stdev = norm.inverse_stdev(norm.variances[channel]);
    ChannelGradient result{norm.means[channel], norm.gamma[channel] * inverse_stdev, 0, 0};
    double products = sums.products;
    if (from_batch) {
      // The mean of a batch's centered values is 0, but for the rounding of the saved mean.
      const double offset = sums.values * inverse_count;
      products -= offset * sums.grads;
      const double slope = products * inverse_count * inverse_stdev * inverse_stdev;
      result.slope = slope;
      result.constant = sums.grads * inverse_count - offset * slope;
    }
    if (stores) {
      dgamma[channel] = products * inverse_stdev;
      dbeta[channel] = sums.grads;
    }
    return result;
  }
};

}  // namespace tsfast::gpu
