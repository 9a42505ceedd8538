// A panel is a few whole series, which stay in cache between their statistics and their transform.
//
// Each layout of `[B, L, C]` has its class of panels, with these members:
//
//   select(panel)        makes one panel the current one
//   of(tensor)           its region, and element(step, variable) a place in that
//   spread(out, value)   sets the factors `out` to value(place among the variables)
//   Lanes::of(factors)   the factors that belong to the lanes of a vector of the panel
//   Writer               sets each vector of a panel to column(lanes)(place)
//   Sums                 sweep() calls column(lanes)(place, Vec* sums) for each vector, and
//                        after_block(end) while the elements before `end` are in cache. It
//                        prefetches the `streams`, which are arrays like the panel. sample() adds
//                        up a few steps from all over each series, and returns how many.
#pragma once

#include "cpu/common/region.h"

namespace tsfast::TSFAST_ISA {

struct Panels {
  int64_t length, count = 0, most_variables = 0;
  int64_t factors = 0;  // The length of an array that `spread` fills, less two vectors.
  int64_t variables = 0, first_variable = 0, first_series = 0;  // Of the current panel.

  explicit Panels(const Tensor& x) : length(x.size[1]) {}

  int64_t size() const { return length * variables; }
  int64_t capacity() const { return length * most_variables; }

  // Whether a float32 output is too large to be in cache when it is next read, and should skip it.
  bool is_large(const Tensor& output) const {
    constexpr int64_t kLargeOutput = 2 << 20;
    return streaming_pays() && output && output.dtype == DType::kFloat32 &&
           count * capacity() >= kLargeOutput;
  }
};

// A value for each variable of a panel, with room for `spread`.
class PerVariable : public Buffer<float> {
 public:
  explicit PerVariable(const Panels& panels) : Buffer(panels.factors + 2 * kLanes, kZeroed) {}
};

struct Storing {
  TSFAST_INLINE void operator()(float* to, Vec values) const { store(to, values); }
};

struct Streaming {
  TSFAST_INLINE void operator()(float* to, Vec values) const { stream(to, values); }
};

TSFAST_INLINE void prefetch_pair(const float* array, int64_t offset) {
  prefetch(array, offset);
  if (2 * kLanes > kLine) prefetch(array, offset + kLanes);
}

}  // namespace tsfast::TSFAST_ISA
