// One order statistic of a series, found by a warp with radix selection: each pass counts one more
// byte of the keys in a histogram in shared memory.
#pragma once

#include "cuda/common/launch.cuh"

namespace tsfast::gpu {

constexpr unsigned kSignBit = 0x80000000, kNoKey = 0xFFFFFFFF;

// Keys sort as their floats do. A NaN has none.
TSFAST_DEVICE unsigned key_of(float value) {
  const unsigned bits = __float_as_uint(value);
  return value != value ? kNoKey : bits & kSignBit ? ~bits : bits | kSignBit;
}

// The sum over this lane and those before it.
TSFAST_DEVICE unsigned inclusive_scan(unsigned value) {
  for (int distance = 1; distance < kLanes; distance *= 2) {
    const unsigned earlier = __shfl_up_sync(kAllLanes, value, distance);
    if (lane_id() >= distance) value += earlier;
  }
  return value;
}

// Shared memory for one warp.
class RadixSelect {
 public:
  // A bound such that `key < bound` just where a key is under that of rank ceil(ratio * (n - 1)).
  // `for_each_key(visit)` visits this lane's share of the n keys, and `ratio` is in units of
  // 2**-32. The whole warp must call it.
  template <typename ForEachKey>
  TSFAST_DEVICE unsigned bound(uint64_t ratio, ForEachKey for_each_key) {
    unsigned prefix = 0, known = 0, rank = 0;
    for (int shift = 24; shift >= 0; shift -= 8) {
      for (int i = 0; i < kBinsPerLane; ++i) own_bin(i) = 0;
      __syncwarp();
      for_each_key([&](unsigned key) {
        if (key != kNoKey && (key & known) == prefix) atomicAdd(&bin(key >> shift & 0xFF), 1u);
      });
      __syncwarp();

      unsigned own = 0;
      for (int i = 0; i < kBinsPerLane; ++i) own += own_bin(i);
      const unsigned through = inclusive_scan(own);
      if (known == 0) {
        const unsigned count = __shfl_sync(kAllLanes, through, kLanes - 1);
        if (count == 0) return 0;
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
      if (rank == 0) break;  // Its bin has no smaller key.
    }
    return prefix;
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
