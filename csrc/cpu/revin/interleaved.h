// The layout of series whose variables lie side by side, which wastes no lanes when they are few.
#pragma once

#include "cpu/revin/layout.h"

namespace tsfast::TSFAST_ISA {

// A panel is one sample, as a [length, series] array. Several steps make one row of whole vectors:
// 8 steps of 7 series are 7 vectors of 8. Column j of every row then belongs to series j % series.
class InterleavedLayout : public PanelLayout {
 public:
  explicit InterleavedLayout(In x) : PanelLayout(x) {
    panels = x.size[0];
    series = most_series = x.size[2];
    // In a wide or short panel, one partial vector a row costs less than repeating coefficients.
    if (series < 8 * kLanes) {
      while (steps_per_row_ * series % kLanes != 0 && steps_per_row_ * 4 <= length) {
        steps_per_row_ *= 2;
      }
    }
    broadcast_size = width_ = steps_per_row_ * series;
    rows_ = size() / width_;
    block_rows_ = width_ > 16 * kLanes ? 8 : 64;
    few_rows_ = smaller(rows_, larger(4, 32 / steps_per_row_));
    few_rows_gap_ = rows_ / few_rows_ * width_;
    column_step_ = width_ > kLanes ? kLanes : kLanes % width_;
  }

  void select(int64_t index) {
    sample_ = index;
    first_series = index * series;
  }

  Region of(In tensor) const {
    const int64_t* stride = tensor.stride;
    return {tensor, sample_ * stride[0], length, stride[1], series, stride[2]};
  }

  int64_t element(int64_t step, int64_t variable) const { return step * series + variable; }

  bool streams(Out output) const { return is_large(output) && size() >= 16 * kLine; }

  struct LaneSeries {
    int64_t column;  // Of lane 0.
    TSFAST_INLINE Vec pick(Coefficients from) const { return load(from.values + column); }
  };

  // Repeats them across a row and on into the next, so that a vector can start at any column.
  template <typename Span>
  TSFAST_INLINE void broadcast(float* to, Span at, Vec values) const {
    const int64_t period = series, end = width_ + kLanes;
    for (int64_t start = 0; start + at.offset < end; start += period) {
      // A whole vector spills into the next step, which is harmless if that is written later.
      at.offset == 0 ? store(to + start, values) : (at + start).store(to, values);
    }
  }

  // It goes in the order of memory, and by whole cache lines.
  template <typename Formula>
  struct Writer {
    const InterleavedLayout& panel;
    float* const out;
    const bool streams;
    const Formula formula;
    const int64_t size = panel.size(), width = panel.width_, step = panel.column_step_;
    const int64_t ahead = larger(32 * kLine, smaller(size, panel.block_rows_* width));
    int64_t offset = 0, column = 0;

    // Writes the cache lines that end by element `end`, and prefetches one block ahead.
    template <typename... Formulas>
    TSFAST_INLINE void advance(int64_t end, const Formulas&... prefetched) {
      const int64_t first_line = -(reinterpret_cast<uintptr_t>(out) / sizeof(float)) % kLine;
      if (offset == 0) write_part_of_line(smaller(size, first_line));
      const auto write_lines = [&](bool streaming) TSFAST_LAMBDA {
        while (offset + kLine <= end) {
          (prefetched.prefetch(offset + ahead), ...);
          if (!streaming) prefetch(out, offset + ahead);
          write_vectors<kLine / kLanes>(streaming);
        }
      };
      streams ? write_lines(true) : write_lines(false);
      if (end == size) write_part_of_line(size);
    }

    // By recursion, because GCC does not unroll it as a loop.
    template <int kCount>
    TSFAST_INLINE void write_vectors(bool streaming) {
      const Vec values = formula.for_series(LaneSeries{column})(Span<true>{offset});
      streaming ? stream(out + offset, values) : store(out + offset, values);
      offset += kLanes;
      column += step;
      if (column >= width) column -= width;
      if constexpr (kCount > 1) write_vectors<kCount - 1>(streaming);
    }

    TSFAST_INLINE void write_part_of_line(int64_t end) {
      while (offset < end) {
        const Span<false> at{offset, static_cast<int>(smaller(kLanes, end - offset))};
        at.store(out, formula.for_series(LaneSeries{column})(at));
        offset += at.count;
        for (column += at.count; column >= width;) column -= width;
      }
    }
  };

  // Each sum has a row of totals, and a row of Kahan's compensations.
  template <int kCount>
  struct Sums {
    const InterleavedLayout& panel;
    const int64_t pitch = round_up(panel.width_, kLanes) + kLanes;
    const Buffer<float> totals{2 * kCount * pitch, kZeroed};

    // It goes down a block of rows before it moves to the next vector. Memory is fast only when it
    // is read in order, so it prefetches in order, one block ahead.
    template <typename Formula, typename AfterBlock, typename... Formulas>
    TSFAST_INLINE void sweep(const Formula& formula, AfterBlock after_block,
                             const Formulas&... prefetched) {
      const int64_t width = panel.width_, rows = panel.rows_, block = panel.block_rows_;
      for (int64_t row = 0; row < rows; row += block) {
        sweep_block(formula, row * width, smaller(block, rows - row), width, prefetched...);
        after_block(smaller(rows, row + block) * width);
      }
      if (rows * width < panel.size()) {
        sweep_block(formula, rows * width, 1, panel.size() - rows * width);
      }
    }

    int64_t add_up_a_few(const float* values) {
      const int64_t rows = panel.few_rows_, gap = panel.few_rows_gap_;
      for_each_vector(panel.width_, [&](auto at) TSFAST_LAMBDA {
        Vec total{};
        for (int64_t row = 0; row < rows; ++row) total += at.load(values + row * gap);
        store(totals + at.offset, total);
      });
      return rows * panel.steps_per_row_;
    }

    template <typename Span>
    TSFAST_INLINE Vec get(Span at, int which = 0) const {
      const float* columns = totals + 2 * which * pitch + at.offset;
      Vec total = load(columns);
      for (int64_t step = 1; step < panel.steps_per_row_; ++step) {
        total += load(columns + step * panel.series);
      }
      return total;
    }

    template <typename Formula, typename... Formulas>
    TSFAST_INLINE void sweep_block(const Formula& formula, int64_t first, int64_t rows,
                                   int64_t columns, const Formulas&... prefetched) {
      const int64_t width = panel.width_;
      [[maybe_unused]] int64_t ahead = first + rows * width;
      for_each_vector(columns, [&](auto column) TSFAST_LAMBDA {
        const auto terms = formula.for_series(LaneSeries{column.offset});
        Unrolled<kCount> even{}, odd{};  // Two chains hide the adder's latency.
        auto at = column + first;
        for (int64_t pairs = rows / 2; pairs > 0; --pairs) {
          (prefetch_two_vectors(prefetched, ahead), ...);
          even = even + terms(at);
          odd = odd + terms(at + width);
          at.offset += 2 * width, ahead += 2 * kLanes;
        }
        if (rows % 2) even = even + terms(at);
        TSFAST_UNROLL for (int which = 0; which < kCount; ++which) {
          float *total = totals + 2 * which * pitch + column.offset, *compensation = total + pitch;
          const Vec term = column.masked(even.part[which] + odd.part[which]);
          if (first == 0) {
            store(total, term);
            store(compensation, Vec{});
          } else {
            add_compensated(total, compensation, term);
          }
        }
      });
    }
  };

 private:
  int64_t steps_per_row_ = 1, width_, rows_, block_rows_, few_rows_, few_rows_gap_, column_step_;
  int64_t sample_ = 0;
};

}  // namespace tsfast::TSFAST_ISA
