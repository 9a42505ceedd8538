// The counter-based dropout generator, as tsfast/backends/reference/dropout.py specifies it.
#pragma once

#include "common/tensor.h"

namespace tsfast {

// `Bits` is uint32_t or a vector of them.
template <typename Bits>
TSFAST_INLINE Bits mix_bits(Bits h) {
  h = (h ^ (h >> 16)) * 0x7FEB352Du;
  h = (h ^ (h >> 15)) * 0x846CA68Bu;
  return h ^ (h >> 16);
}

// The draws of one series' tokens, or of a whole tensor.
struct DropoutStream {
  uint32_t offset, scramble;

  TSFAST_INLINE DropoutStream(int64_t seed, int64_t series) {
    const uint32_t low = static_cast<uint32_t>(seed), high = static_cast<uint32_t>(seed >> 32);
    const uint32_t index = static_cast<uint32_t>(series);
    offset = mix_bits(mix_bits(index ^ low) + high);
    scramble = mix_bits(mix_bits(index ^ high) - low);
  }

  // 24 bits for element `patch * d_model + d`.
  template <typename Bits>
  TSFAST_INLINE Bits draw(Bits element) const {
    return mix_bits((element * 0x9E3779B9u + offset) ^ scramble) >> 8;
  }
};

struct DropoutRate {
  int32_t threshold;  // An element is kept if its draw is at least this.
  float scale;

  TSFAST_INLINE explicit DropoutRate(double rate)
      : threshold(static_cast<int32_t>(rate * (1 << 24))),
        scale(rate < 1 ? static_cast<float>(1 / (1 - rate)) : 0.f) {}
};

}  // namespace tsfast
