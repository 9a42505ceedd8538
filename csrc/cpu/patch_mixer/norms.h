// The constants of the mixer's batch norms.
#pragma once

#include "common/primitives.h"
#include "cpu/common/parallel.h"

namespace tsfast::TSFAST_ISA {

// One channel's norm, as (value - center) * scale + shift.
struct Affine {
  float center, scale, shift;

  template <typename Value>
  TSFAST_INLINE Value operator()(const Value& value) const {
    return (value - center) * scale + shift;
  }
};

struct ChannelNorm {
  float level;  // A large bias, taken off the values before the norm. 0 for most channels.
  float mean;   // Of the values less `level`.
  float variance, inverse_stdev, gamma, beta;

  float scale() const { return inverse_stdev * gamma; }

  // A mean far above the spread is subtracted first, or the product would lose the spread. A
  // small one joins the shift, or the values would lose their low bits to it.
  Affine affine() const {
    constexpr int kStdevs = 4;
    const float center = mean * mean < kStdevs * kStdevs * variance ? 0 : mean;
    return {center, scale(), static_cast<float>(beta - double{mean - center} * scale())};
  }
};

class Norms {
 public:
  // `stats` is [2, channels]. A `beta` that is None counts as 0.
  Norms(In stats, In gamma, In beta, double eps)
      : stats_(stats), eps_(eps), norms_(channels(), kZeroed) {
    for (int64_t c = 0; c < channels(); ++c) {
      norms_[c].gamma = gamma.as()[c];
      norms_[c].beta = beta ? beta.as()[c] : 0;
    }
  }

  int64_t channels() const { return stats_.size[1]; }
  const ChannelNorm& operator[](int64_t channel) const { return norms_[channel]; }

  // Takes the statistics that `stats` holds.
  void read() {
    for (int64_t c = 0; c < channels(); ++c) {
      set(c, stats_.as()[c] - norms_[c].level, stats_.as()[channels() + c]);
    }
  }

  // Takes the statistics of a channel less its level, and writes the whole channel's to `stats`.
  void record(int64_t channel, float mean, float variance) {
    set(channel, mean, variance);
    stats_.as()[channel] = norms_[channel].level + mean;
    stats_.as()[channels() + channel] = variance;
  }

  // A bias that dwarfs the convolution would round its low bits away, and batch statistics would
  // magnify the loss. Such a bias becomes the channel's level. Call this before any statistics.
  void choose_levels(In bias) {
    constexpr float kLarge = 64;
    for (int64_t c = 0; c < channels(); ++c) {
      if (bias.as()[c] > kLarge) norms_[c].level = bias.as()[c];
    }
  }

 private:
  void set(int64_t channel, float mean, float variance) {
    ChannelNorm& norm = norms_[channel];
    norm.mean = mean;
    norm.variance = variance;
    norm.inverse_stdev = 1 / __builtin_sqrt(variance + eps_);
  }

  In stats_;
  double eps_;
  Buffer<ChannelNorm> norms_;
};

}  // namespace tsfast::TSFAST_ISA
