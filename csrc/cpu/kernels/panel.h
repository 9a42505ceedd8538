// Per-variable sums and factors over [L, C] series, without wasting lanes when C is small.
//
// A panel is a dense [L, variables] array: one sample or, if time is the tensor's innermost
// dimension, one series. Several steps are read as one row of whole vectors: 8 steps of 7 variables
// are 7 vectors of 8. Lane j of every row then belongs to variable j % variables.
#pragma once

#include "cpu/kernels/region.h"

namespace tsfast::TSFAST_ISA {

struct Panels {
  int64_t length, variables, per_sample, count, steps_per_row, width, size;
  int64_t block_rows;  // A sweep goes down this many rows before it moves to the next vector.

  explicit Panels(const Tensor& x) : length(x.size[1]) {
    variables = x.stride[1] == 1 && x.stride[2] > 1 ? 1 : x.size[2];
    per_sample = x.size[2] / variables;
    count = x.size[0] * per_sample;
    size = length * variables;
    // In a wide or short panel, one ragged vector a row costs less than spreading the factors.
    steps_per_row = 1;
    if (variables < 8 * kLanes) {
      while (steps_per_row * variables % kLanes != 0 && steps_per_row * 4 <= length) {
        steps_per_row *= 2;
      }
    }
    width = steps_per_row * variables;
    block_rows = width > 16 * kLanes ? 8 : 64;
  }

  // Whether to stream this output: if it is too large to be in cache when it is next read.
  bool streams(const Tensor& output) const {
    constexpr int64_t kLargeOutput = 2 << 20, kManyLines = 16 * kLine;
    return streaming_pays() && output && count * size >= kLargeOutput && size >= kManyLines &&
           of(output, 0).in_place(variables);
  }

  int64_t first_variable(int64_t panel) const { return panel % per_sample * variables; }
  int64_t first_statistic(int64_t panel) const { return panel * variables; }

  Region of(const Tensor& tensor, int64_t panel) const {
    const int64_t offset =
        panel / per_sample * tensor.stride[0] + first_variable(panel) * tensor.stride[2];
    return {tensor, offset, length, tensor.stride[1], variables, tensor.stride[2]};
  }
};

// A value for each variable of a panel, with room to repeat them across a row and a vector more.
class PerVariable : public Buffer<float> {
 public:
  explicit PerVariable(const Panels& panels) : Buffer(panels.width + 2 * kLanes, kZeroed) {}
};

// Sets `out` to value(place), where the places index the panel's variables, all across a row and
// on into the next, so that a vector can be loaded from any lane of the row.
template <typename Value>
TSFAST_INLINE void spread(const Panels& panels, float* out, Value value) {
  const int64_t variables = panels.variables, end = panels.width + kLanes;
  for_each_vector(variables, [&](auto at) TSFAST_LAMBDA {
    const Vec values = value(at);
    if (variables == 1) {
      store(out, splat(values[0]));
      return store(out + kLanes, splat(values[0]));
    }
    for (int64_t step = 0; step + at.offset < end; step += variables) {
      // A whole vector spills into the next step, which is harmless if that is written later.
      at.offset == 0 ? store(out + step, values) : (at + step).set(out, values);
    }
  });
}

// Sets a panel to value(place, lane of its row), in the order of memory and by whole cache lines.
template <typename Value>
class Writer {
 public:
  TSFAST_INLINE Writer(const Panels& panels, float* out, bool streaming, Value value)
      : size_(panels.size),
        width_(panels.width),
        step_(width_ > kLanes ? kLanes : kLanes % width_),
        ahead_(larger(32 * kLine, smaller(size_, panels.block_rows * width_))),
        out_(out),
        streaming_(streaming),
        value_(value) {
    const int64_t before_a_line = -(reinterpret_cast<uintptr_t>(out) / sizeof(float)) % kLine;
    write_ragged(smaller(size_, before_a_line));
  }

  // Writes the lines that end by element `end`, and prefetches the `inputs`' next block.
  template <typename... Inputs>
  TSFAST_INLINE void advance(int64_t end, Inputs... inputs) {
    const auto write_lines = [&](auto put, auto... arrays) TSFAST_LAMBDA {
      while (offset_ + kLine <= end) {
        (prefetch(arrays, offset_ + ahead_), ...);
        TSFAST_UNROLL for (int i = 0; i < kLine; i += kLanes) {
          put(out_ + offset_, value_(Place<true>{offset_}, lane_));
          move(kLanes, step_);
        }
      }
    };
    if (streaming_) {
      write_lines([](float* to, Vec values) TSFAST_LAMBDA { stream(to, values); }, inputs...);
    } else {
      write_lines([](float* to, Vec values) TSFAST_LAMBDA { store(to, values); }, inputs..., out_);
    }
  }

  template <typename... Inputs>
  TSFAST_INLINE void finish(Inputs... inputs) {
    advance(size_, inputs...);
    write_ragged(size_);
  }

 private:
  TSFAST_INLINE void move(int64_t elements, int64_t lanes) {
    offset_ += elements;
    lane_ += lanes;
    if (lane_ >= width_) lane_ -= width_;
  }

  TSFAST_INLINE void write_ragged(int64_t end) {
    while (offset_ < end) {
      const Place<false> at{offset_, static_cast<int>(smaller(kLanes, end - offset_))};
      at.set(out_, value_(at, lane_));
      move(at.count, at.count % width_);
    }
  }

  const int64_t size_, width_, step_, ahead_;
  float* const out_;
  const bool streaming_;
  const Value value_;
  int64_t offset_ = 0, lane_ = 0;
};

// kCount sums for each variable of a panel.
template <int kCount>
class Sums {
 public:
  explicit Sums(const Panels& panels)
      : panels_(panels),
        pitch_(round_up(panels.width, kLanes) + kLanes),
        totals_(2 * kCount * pitch_, kZeroed) {}

  // Visits every vector of the panel. `column(j)` is called for the vectors at lane j of their rows
  // and returns what to do with each: visit(place, Vec* sums).
  //
  // Memory is fast only when it is read in order, which a sweep does not do. So it prefetches the
  // `streams`, arrays like the panel, in order and one block ahead.
  template <typename Column, typename... Streams>
  TSFAST_INLINE void sweep(Column column, Streams... streams) {
    sweep_and(column, [](int64_t) {}, streams...);
  }

  // The same, and calls after_block(end) while the elements before `end` are still in cache.
  template <typename Column, typename AfterBlock, typename... Streams>
  TSFAST_INLINE void sweep_and(Column column, AfterBlock after_block, Streams... streams) {
    const int64_t width = panels_.width, rows = panels_.size / width;
    const int64_t block = panels_.block_rows;
    std::memset(totals_, 0, 2 * kCount * pitch_ * sizeof(float));
    for (int64_t row = 0; row < rows; row += block) {
      sweep_block(column, row * width, smaller(block, rows - row), width, streams...);
      after_block(smaller(rows, row + block) * width);
    }
    if (rows * width < panels_.size) {
      sweep_block(column, rows * width, 1, panels_.size - rows * width);
    }
  }

  // Sums a few rows from all over the panel, and returns how many steps that is.
  int64_t sample(const float* values) {
    const int64_t width = panels_.width, rows = panels_.size / width;
    const int64_t taken = smaller(rows, larger(4, 32 / panels_.steps_per_row));
    const int64_t gap = rows / taken * width;
    for (int64_t row = 0; row < taken; ++row) {
      for_each_vector(width, [&](auto at) TSFAST_LAMBDA {
        float* total = totals_ + at.offset;
        store(total, (row == 0 ? Vec{} : load(total)) + at.get(values + row * gap));
      });
    }
    return taken * panels_.steps_per_row;
  }

  // Sum number `which` of the variables at a place.
  template <typename Place>
  TSFAST_INLINE Vec get(int which, Place at) const {
    const float* lanes = totals_ + 2 * which * pitch_ + at.offset;
    Vec total = load(lanes);
    if (panels_.variables == 1) return splat(sum(total));
    for (int64_t step = 1; step < panels_.steps_per_row; ++step) {
      total += load(lanes + step * panels_.variables);
    }
    return total;
  }

 private:
  template <typename Column, typename... Streams>
  TSFAST_INLINE void sweep_block(Column column, int64_t first, int64_t rows, int64_t lanes,
                                 Streams... streams) {
    const int64_t width = panels_.width;
    [[maybe_unused]] int64_t ahead = first + rows * width;
    for_each_vector(lanes, [&](auto top) TSFAST_LAMBDA {
      const auto visit = column(top.offset);
      Vec even[kCount] = {}, odd[kCount] = {};  // Two chains hide the adder's latency.
      auto at = top + first;
      for (int64_t pair = rows / 2; pair > 0; --pair, at.offset += 2 * width, ahead += 2 * kLanes) {
        ((prefetch(streams, ahead), kLanes > 8 ? prefetch(streams, ahead + kLanes) : void()), ...);
        visit(at, even);
        visit(at + width, odd);
      }
      if (rows % 2) visit(at, even);
      TSFAST_UNROLL for (int which = 0; which < kCount; ++which) {
        float* total = totals_ + 2 * which * pitch_ + top.offset;
        add_compensated(total, total + pitch_, only_where(top.inside(), even[which] + odd[which]));
      }
    });
  }

  const Panels& panels_;
  int64_t pitch_;
  Buffer<float> totals_;
};

}  // namespace tsfast::TSFAST_ISA
