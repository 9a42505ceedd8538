// The running statistics of one or two batch norms, in a single block.
#include "cuda/common/reduce.cuh"

namespace tsfast::gpu {
namespace {

struct Running {
  Tensor mean, variance;

  TSFAST_DEVICE int64_t channels() const { return mean ? mean.size[0] : 0; }
};

struct Freeze {
  Running running[2];
  float* frozen[2];

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t) const {
#pragma unroll
    for (int norm = 0; norm < 2; ++norm) {
      const int64_t channels = running[norm].channels();
      for (int64_t c = thread_id(); c < channels; c += kThreads) {
        frozen[norm][c] = load_one(running[norm].mean, c);
        frozen[norm][channels + c] = load_one(running[norm].variance, c);
      }
    }
  }
};

// One warp is enough for the channels, and can broadcast the average's weight by a shuffle.
struct Update {
  Running running[2];
  const float* batch[2];
  int64_t* count[2];
  float momentum[2], correction;

  using Shared = Nothing;

  TSFAST_DEVICE static void move_towards(Out running, int64_t c, float value, float weight) {
    store(running, c, 1, 1, Quad{{(1 - weight) * load_one(running, c) + weight * value}});
  }

  TSFAST_DEVICE void run(Shared&, int64_t) const {
    if (warp_id() != 0) return;
#pragma unroll
    for (int norm = 0; norm < 2; ++norm) {
      const int64_t channels = running[norm].channels();
      float weight = momentum[norm];
      if (channels && count[norm] && lane_id() == 0) {
        const int64_t batches = ++*count[norm];
        if (weight < 0) weight = 1.0f / batches;
      }
      weight = shuffle(weight, 0);
      for (int64_t c = lane_id(); c < channels; c += kLanes) {
        move_towards(running[norm].mean, c, batch[norm][c], weight);
        move_towards(running[norm].variance, c, batch[norm][channels + c] * correction, weight);
      }
    }
  }
};

}  // namespace

void running_stats_freeze(In mean1, In variance1, In mean2, In variance2, Out frozen1,
                          Out frozen2) {
  launch(1, Freeze{{{mean1, variance1}, {mean2, variance2}}, {frozen1.as(), frozen2.as()}});
}

void running_stats_update(In batch1, Out mean1, Out variance1, Out count1, double momentum1,
                          In batch2, Out mean2, Out variance2, Out count2, double momentum2,
                          double correction) {
  launch(1, Update{{{mean1, variance1}, {mean2, variance2}},
                   {batch1.as(), batch2.as()},
                   {count1.as<int64_t>(), count2.as<int64_t>()},
                   {static_cast<float>(momentum1), static_cast<float>(momentum2)},
                   static_cast<float>(correction)});
}

}  // namespace tsfast::gpu
