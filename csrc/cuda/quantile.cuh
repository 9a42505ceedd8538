// One order statistic of a series, found by a warp without sorting: each pass counts one more byte
// of the keys in a histogram in shared memory.
#pragma once

#include "cuda/launch.cuh"

namespace tsfast::gpu {

constexpr unsigned kSignBit = 0x80000000, kNoKey = 0xFFFFFFFF;

// Keys are in the order of their floats. A NaN has none.
TSFAST_DEVICE unsigned key_of(float value) {
  const unsigned bits = __float_as_uint(value);
  return value != value ? kNoKey : bits & kSignBit ? ~bits : bits | kSignBit;
}

TSFAST_DEVICE float value_of(unsigned key) {
  return __uint_as_float(key & kSignBit ? key ^ kSignBit : ~key);
}

// The sum over this lane and those before it.
TSFAST_DEVICE unsigned running_total(unsigned value) {
  for (int distance = 1; distance < kLanes; distance *= 2) {
    const unsigned earlier = __shfl_up_sync(kAllLanes, value, distance);
    if (lane_id() >= distance) value += earlier;
  }
  return value;
}

// Shared memory for one warp.
class Selector {
 public:
  // The value of rank `ceil(ratio * (n - 1))` among the n keys that `key_at` gives, with `ratio` in
  // units of 2**-32. NaN if there are none. The whole warp must call it.
  template <typename KeyAt>
  TSFAST_DEVICE float upper_quantile(int64_t length, uint64_t ratio, KeyAt key_at) {
    unsigned prefix = 0, known = 0, rank = 0;
    for (int shift = 24; shift >= 0; shift -= 8) {
      for (int i = 0; i < kBinsPerLane; ++i) own_bin(i) = 0;
      __syncwarp();
      for (int64_t index = lane_id(); index < length; index += kLanes) {
        const unsigned key = key_at(index);
        if (key != kNoKey && (key & known) == prefix) atomicAdd(&bin(key >> shift & 0xFF), 1u);
      }
      __syncwarp();

      unsigned own = 0;
      for (int i = 0; i < kBinsPerLane; ++i) own += own_bin(i);
      const unsigned through = running_total(own);
      if (known == 0) {
        const unsigned count = __shfl_sync(kAllLanes, through, kLanes - 1);
        if (count == 0) return value_of(kNoKey);
        rank = (ratio * (count - 1) + 0xFFFFFFFF) >> 32;
      }

      // Every lane looks for the rank in its own bins; the first that reaches it is right.
      const int holder = __ffs(__ballot_sync(kAllLanes, rank < through)) - 1;
      rank -= through - own;
      int i = 0;
      while (i < kBinsPerLane - 1 && rank >= own_bin(i)) rank -= own_bin(i++);
      rank = __shfl_sync(kAllLanes, rank, holder);
      prefix |= __shfl_sync(kAllLanes, static_cast<unsigned>(lane_id() * kBinsPerLane + i), holder)
                << shift;
      known |= 0xFFu << shift;
    }
    return value_of(prefix);
  }

 private:
  static constexpr int kBinsPerLane = 256 / kLanes;

  // A lane's bins are consecutive bytes, and lie in one bank.
  TSFAST_DEVICE unsigned& bin(unsigned byte) {
    return bins_[byte % kBinsPerLane][byte / kBinsPerLane];
  }
  TSFAST_DEVICE unsigned& own_bin(int i) { return bins_[i][lane_id()]; }

  unsigned bins_[kBinsPerLane][kLanes];
};

}  // namespace tsfast::gpu
