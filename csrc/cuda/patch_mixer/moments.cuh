// A batch's mean and variance, gathered in one pass.
#pragma once

#include "cuda/common/segment.cuh"

namespace tsfast::gpu {

// A count, a mean and the squared deviations from it, merged by Chan's formula. The mean is held as
// one of the values plus an offset, so a large mean costs no precision.
struct alignas(16) Moments {
  float count, pivot, offset, squares;

  TSFAST_DEVICE Moments operator+(const Moments& other) const {
    if (count == 0) return other;
    if (other.count == 0) return *this;
    const float total = count + other.count, share = __fdividef(other.count, total);
    const float gap = (other.pivot - pivot) + (other.offset - offset);
    return {total, pivot, offset + gap * share,
            squares + other.squares + gap * gap * count * share};
  }

  TSFAST_DEVICE float mean() const { return pivot + offset; }
  TSFAST_DEVICE float variance() const { return squares / count; }
};

// Sums of one thread's values, shifted by its first.
class MomentSums {
 public:
  // `count` is positive.
  TSFAST_DEVICE void add(const Segment& values, int count) {
    if (count_ == 0) pivot_ = values[0];
    const Segment gaps = first_of(floats([&](int i) { return values[i] - pivot_; }), count);
    count_ += count < kSegment ? count : kSegment;
    gaps_ += sum(gaps);
    squares_ += dot(gaps, gaps);
  }

  TSFAST_DEVICE Moments moments() const {
    if (count_ == 0) return {};
    const float count = count_, offset = gaps_ / count, squares = squares_ - gaps_ * offset;
    return {count, pivot_, offset, squares < 0 ? 0 : squares};
  }

 private:
  unsigned count_ = 0;
  float pivot_ = 0, gaps_ = 0, squares_ = 0;
};

}  // namespace tsfast::gpu
