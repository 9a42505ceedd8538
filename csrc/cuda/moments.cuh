// A count, a mean and the squared deviations from it, merged by Chan's formula.
#pragma once

#include "cuda/memory.cuh"

namespace tsfast::gpu {

// The mean is held as one of the values plus an offset, so a large level costs it no digits.
struct Moments {
  float count, pivot, offset, squares;

  TSFAST_DEVICE static Moments of(const Quad& values, int count) {
    const Quad gaps = each([&](int i) { return i < count ? values[i] - values[0] : 0; });
    const float offset = sum(gaps) / count;
    const Quad deviations = each([&](int i) { return i < count ? gaps[i] - offset : 0; });
    const float squares = sum(each([&](int i) { return deviations[i] * deviations[i]; }));
    return {static_cast<float>(count), values[0], offset, squares};
  }

  TSFAST_DEVICE Moments operator+(const Moments& other) const {
    if (count == 0) return other;
    if (other.count == 0) return *this;
    const float total = count + other.count, share = other.count / total;
    const float gap = (other.pivot - pivot) + (other.offset - offset);
    return {total, pivot, offset + gap * share,
            squares + other.squares + gap * gap * count * share};
  }

  TSFAST_DEVICE float mean() const { return pivot + offset; }
  TSFAST_DEVICE float variance() const { return squares / count; }
};

}  // namespace tsfast::gpu
