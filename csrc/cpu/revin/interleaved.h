// Panels for series whose variables lie side by side, without wasting lanes when they are few.
#pragma once

#include "cpu/revin/panel.h"

namespace tsfast::TSFAST_ISA {

// A panel is one sample, as a dense [length, variables] array. Several steps are read as one row of
// whole vectors: 8 steps of 7 variables are 7 vectors of 8. Lane j of every row then belongs to
// variable j % variables.
class InterleavedPanels : public Panels {
 public:
  explicit InterleavedPanels(const Tensor& x) : Panels(x) {
    count = x.size[0];
    variables = most_variables = x.size[2];
    // In a wide or short panel, one ragged vector a row costs less than spreading the factors.
    if (variables < 8 * kLanes) {
      while (steps_per_row_ * variables % kLanes != 0 && steps_per_row_ * 4 <= length) {
        steps_per_row_ *= 2;
      }
    }
    factors = width_ = steps_per_row_ * variables;
    rows_ = size() / width_;
    block_rows_ = width_ > 16 * kLanes ? 8 : 64;
    sampled_rows_ = smaller(rows_, larger(4, 32 / steps_per_row_));
    sample_gap_ = rows_ / sampled_rows_ * width_;
    lane_step_ = width_ > kLanes ? kLanes : kLanes % width_;
  }

  void select(int64_t panel) { sample_ = panel, first_series = panel * variables; }

  Region of(const Tensor& tensor) const {
    const int64_t* stride = tensor.stride;
    return {tensor, sample_ * stride[0], length, stride[1], variables, stride[2]};
  }

  int64_t element(int64_t step, int64_t variable) const { return step * variables + variable; }

  bool streams(const Tensor& output) const { return is_large(output) && size() >= 16 * kLine; }

  struct Lanes {
    int64_t first;
    TSFAST_INLINE Vec of(const float* factors) const { return load(factors + first); }
  };

  // All across a row and on into the next, so that a vector can be loaded from any of its lanes.
  template <typename Value>
  TSFAST_INLINE void spread(float* out, Value value) const {
    const int64_t period = variables, end = width_ + kLanes;
    for_each_vector(period, [&](auto at) TSFAST_LAMBDA {
      const Vec values = value(at);
      for (int64_t step = 0; step + at.offset < end; step += period) {
        // A whole vector spills into the next step, which is harmless if that is written later.
        at.offset == 0 ? store(out + step, values) : (at + step).store(out, values);
      }
    });
  }

  // It goes in the order of memory, and by whole cache lines.
  template <typename Column>
  class Writer {
   public:
    TSFAST_INLINE Writer(const InterleavedPanels& panels, float* out, bool streaming, Column column)
        : size_(panels.size()),
          width_(panels.width_),
          step_(panels.lane_step_),
          ahead_(larger(32 * kLine, smaller(size_, panels.block_rows_ * width_))),
          out_(out),
          streaming_(streaming),
          column_(column) {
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
            put(out_ + offset_, column_(Lanes{lane_})(Span<true>{offset_}));
            offset_ += kLanes;
            lane_ += step_;
            if (lane_ >= width_) lane_ -= width_;
          }
        }
      };
      streaming_ ? write_lines(Streaming{}, inputs...) : write_lines(Storing{}, inputs..., out_);
    }

    template <typename... Inputs>
    TSFAST_INLINE void finish(Inputs... inputs) {
      advance(size_, inputs...);
      write_ragged(size_);
    }

   private:
    TSFAST_INLINE void write_ragged(int64_t end) {
      while (offset_ < end) {
        const Span<false> at{offset_, static_cast<int>(smaller(kLanes, end - offset_))};
        at.store(out_, column_(Lanes{lane_})(at));
        offset_ += at.count;
        for (lane_ += at.count; lane_ >= width_;) lane_ -= width_;
      }
    }

    const int64_t size_, width_, step_, ahead_;
    float* const out_;
    const bool streaming_;
    const Column column_;
    int64_t offset_ = 0, lane_ = 0;
  };

  template <int kCount>
  class Sums {
   public:
    explicit Sums(const InterleavedPanels& panels)
        : panels_(panels),
          pitch_(round_up(panels.width_, kLanes) + kLanes),
          totals_(2 * kCount * pitch_, kZeroed) {}

    // It goes down a block of rows before it moves to the next vector. Memory is fast only when it
    // is read in order, so the `streams` are prefetched in order, one block ahead.
    template <typename Column, typename AfterBlock, typename... Streams>
    TSFAST_INLINE void sweep(Column column, AfterBlock after_block, Streams... streams) {
      const int64_t width = panels_.width_, rows = panels_.rows_, block = panels_.block_rows_;
      for (int64_t row = 0; row < rows; row += block) {
        sweep_block(column, row * width, smaller(block, rows - row), width, streams...);
        after_block(smaller(rows, row + block) * width);
      }
      if (rows * width < panels_.size()) {
        sweep_block(column, rows * width, 1, panels_.size() - rows * width);
      }
    }

    int64_t sample(const float* values) {
      const int64_t taken = panels_.sampled_rows_, gap = panels_.sample_gap_;
      for_each_vector(panels_.width_, [&](auto at) TSFAST_LAMBDA {
        Vec total{};
        for (int64_t row = 0; row < taken; ++row) total += at.load(values + row * gap);
        store(totals_ + at.offset, total);
      });
      return taken * panels_.steps_per_row_;
    }

    template <typename Span>
    TSFAST_INLINE Vec get(int which, Span at) const {
      const float* lanes = totals_ + 2 * which * pitch_ + at.offset;
      Vec total = load(lanes);
      for (int64_t step = 1; step < panels_.steps_per_row_; ++step) {
        total += load(lanes + step * panels_.variables);
      }
      return total;
    }

   private:
    template <typename Column, typename... Streams>
    TSFAST_INLINE void sweep_block(Column column, int64_t first, int64_t rows, int64_t lanes,
                                   Streams... streams) {
      const int64_t width = panels_.width_;
      [[maybe_unused]] int64_t ahead = first + rows * width;
      for_each_vector(lanes, [&](auto top) TSFAST_LAMBDA {
        const auto visit = column(Lanes{top.offset});
        Vec even[kCount] = {}, odd[kCount] = {};  // Two chains hide the adder's latency.
        auto at = top + first;
        for (int64_t pairs = rows / 2; pairs > 0; --pairs) {
          (prefetch_pair(streams, ahead), ...);
          visit(at, even);
          visit(at + width, odd);
          at.offset += 2 * width, ahead += 2 * kLanes;
        }
        if (rows % 2) visit(at, even);
        TSFAST_UNROLL for (int which = 0; which < kCount; ++which) {
          float *total = totals_ + 2 * which * pitch_ + top.offset, *excess = total + pitch_;
          const Vec term = only_where(top.active(), even[which] + odd[which]);
          first == 0 ? (store(total, term), store(excess, Vec{}))
                     : add_compensated(total, excess, term);
        }
      });
    }

    const InterleavedPanels& panels_;
    int64_t pitch_;
    Buffer<float> totals_;
  };

 private:
  int64_t steps_per_row_ = 1, width_, rows_, block_rows_, sampled_rows_, sample_gap_, lane_step_;
  int64_t sample_ = 0;
};

}  // namespace tsfast::TSFAST_ISA
