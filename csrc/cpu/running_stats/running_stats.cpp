// The running statistics of one or two batch norms.
#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {
namespace {

Region whole(In vector) { return {vector, 0, 1, 0, vector.size[0], 1}; }

void freeze(In mean, In variance, Out frozen) {
  const int64_t channels = mean.size[0];
  read(whole(mean), frozen.as(), channels);
  read(whole(variance), frozen.as() + channels, channels);
}

void move_towards(Out running, const float* batch, float factor, float momentum) {
  const int64_t channels = running.size[0];
  const Buffer<float> values(channels);
  read(whole(running), values, channels);
  for (int64_t c = 0; c < channels; ++c) {
    values[c] = (1 - momentum) * values[c] + momentum * (batch[c] * factor);
  }
  write(whole(running), values, channels);
}

void update(In batch, Out mean, Out variance, Out count, float momentum, float correction) {
  if (count) {
    const int64_t batches = ++*count.as<int64_t>();
    if (momentum < 0) momentum = 1.0f / batches;
  }
  move_towards(mean, batch.as(), 1, momentum);
  move_towards(variance, batch.as() + mean.size[0], correction, momentum);
}

}  // namespace

void running_stats_freeze(In mean1, In variance1, In mean2, In variance2, Out frozen1,
                          Out frozen2) {
  freeze(mean1, variance1, frozen1);
  if (frozen2) freeze(mean2, variance2, frozen2);
}

void running_stats_update(In batch1, Out mean1, Out variance1, Out count1, double momentum1,
                          In batch2, Out mean2, Out variance2, Out count2, double momentum2,
                          double correction) {
  update(batch1, mean1, variance1, count1, momentum1, correction);
  if (batch2) update(batch2, mean2, variance2, count2, momentum2, correction);
}

}  // namespace tsfast::TSFAST_ISA
