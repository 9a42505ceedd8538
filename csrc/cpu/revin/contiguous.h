// The layout of series whose steps are contiguous: each is a row, with one set of coefficients.
#pragma once

#include "cpu/revin/layout.h"

namespace tsfast::TSFAST_ISA {

// A panel is a [series, length] array: a few series of one sample or, if there is only one
// variable, of consecutive samples. Their statistics then fill the lanes of a vector.
class ContiguousLayout : public PanelLayout {
 public:
  static bool suits(In x) { return x.size[2] == 1 || (x.stride[1] == 1 && x.stride[2] > 1); }

  explicit ContiguousLayout(In x)
      : PanelLayout(x), dim_(x.size[2] == 1 ? 0 : 2), extent_(x.size[dim_]) {
    constexpr int64_t kFitsL1 = 3072, kMostSeries = 32;
    const int64_t fewest_panels =
        divide_up(extent_, smaller(larger(kFitsL1 / length, 1), kMostSeries));
    broadcast_size = most_series = divide_up(extent_, fewest_panels);
    panels_along_dim_ = divide_up(extent_, most_series);
    panels = (dim_ == 0 ? 1 : x.size[0]) * panels_along_dim_;
  }

  void select(int64_t index) {
    sample_ = index / panels_along_dim_;
    first_ = index % panels_along_dim_ * most_series;
    series = smaller(most_series, extent_ - first_);
    first_series = sample_ * extent_ + first_;
    first_variable = dim_ == 0 ? 0 : first_;
  }

  Region of(In tensor) const {
    const int64_t offset = sample_ * tensor.stride[0] + first_ * tensor.stride[dim_];
    return {tensor, offset, series, tensor.stride[dim_], length, tensor.stride[1]};
  }

  int64_t element(int64_t step, int64_t row) const { return row * length + step; }

  // A row must be whole cache lines.
  bool streams(Out output) const {
    return is_large(output) && length % kLine == 0 &&
           reinterpret_cast<uintptr_t>(output.data) % (kLine * sizeof(float)) == 0;
  }

  struct LaneSeries {
    int64_t row;
    TSFAST_INLINE Vec pick(Coefficients from) const { return splat(from.values[row]); }
  };

  template <typename Span>
  TSFAST_INLINE void broadcast(float* to, Span at, Vec values) const {
    store(to + at.offset, values);
  }

  template <typename Formula>
  struct Writer {
    const ContiguousLayout& panel;
    float* const out;
    const bool streams;
    const Formula formula;
    int64_t row = 0;

    // Writes the rows that end by element `end`.
    template <typename... Formulas>
    TSFAST_INLINE void advance(int64_t end, const Formulas&... prefetched) {
      const int64_t length = panel.length, ahead = panel.prefetch_distance();
      for (; (row + 1) * length <= end; ++row) {
        const auto value = formula.for_series(LaneSeries{row});
        const int64_t stop = (row + 1) * length;
        int64_t offset = row * length;
        const auto write_lines = [&](bool streaming) TSFAST_LAMBDA {
          for (; offset + kLine <= stop; offset += kLine) {
            (prefetched.prefetch(offset + ahead), ...);
            if (!streaming) prefetch(out, offset + ahead);
            TSFAST_UNROLL for (int i = 0; i < kLine; i += kLanes) {
              const Vec values = value(Span<true>{offset + i});
              streaming ? stream(out + offset + i, values) : store(out + offset + i, values);
            }
          }
        };
        streams ? write_lines(true) : write_lines(false);
        for_each_vector(stop - offset, [&](auto at) TSFAST_LAMBDA {
          (at + offset).store(out, value(at + offset));
        });
      }
    }
  };

  template <int kCount>
  struct Sums {
    const ContiguousLayout& panel;
    const int64_t pitch = panel.most_series + kLanes;
    const Buffer<float> totals{kCount * pitch, kZeroed};

    template <typename Formula, typename AfterBlock, typename... Formulas>
    TSFAST_INLINE void sweep(const Formula& formula, AfterBlock after_block,
                             const Formulas&... prefetched) {
      constexpr int64_t kRun = 64 * kLanes;  // No float32 sum takes more terms than this.
      const int64_t length = panel.length;
      [[maybe_unused]] const int64_t ahead = panel.prefetch_distance();
      for (int64_t row = 0; row < panel.series; ++row) {
        const auto terms = formula.for_series(LaneSeries{row});
        double running[kCount] = {};
        for (int64_t offset = row * length, end = offset + length; offset < end;) {
          const int64_t stop = smaller(end, offset + kRun);
          Unrolled<kCount> even{}, odd{};  // Two chains hide the adder's latency.
          for (; offset + 2 * kLanes <= stop; offset += 2 * kLanes) {
            (prefetch_two_vectors(prefetched, offset + ahead), ...);
            even = even + terms(Span<true>{offset});
            odd = odd + terms(Span<true>{offset + kLanes});
          }
          if (offset + kLanes <= stop) {
            even = even + terms(Span<true>{offset});
            offset += kLanes;
          }
          if (offset < stop) {
            const Span<false> at{offset, static_cast<int>(stop - offset)};
            const Unrolled<kCount> tail = Unrolled<kCount>{} + terms(at);
            odd = odd + map([=](Vec term) TSFAST_LAMBDA { return at.masked(term); }, tail);
          }
          TSFAST_UNROLL for (int i = 0; i < kCount; ++i) running[i] +=
              sum(even.part[i] + odd.part[i]);
          offset = stop;
        }
        TSFAST_UNROLL for (int i = 0; i < kCount; ++i) totals[i * pitch + row] = running[i];
        after_block((row + 1) * length);
      }
    }

    int64_t add_up_a_few(const float* values) {
      constexpr int kVectors = 4;
      const int64_t length = panel.length, gap = length / kVectors;
      for (int64_t row = 0; row < panel.series; ++row, values += length) {
        Vec total{};
        if (gap >= kLanes) {
          TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) total += load(values + i * gap);
        } else {
          for_each_vector(length, [&](auto at) TSFAST_LAMBDA { total += at.load(values); });
        }
        totals[row] = sum(total);
      }
      return smaller(length, kVectors * kLanes);
    }

    template <typename Span>
    TSFAST_INLINE Vec get(Span at, int which = 0) const {
      return load(totals + which * pitch + at.offset);
    }
  };

 private:
  // About one panel.
  int64_t prefetch_distance() const { return smaller(larger(size(), 32 * kLine), 256 * kLine); }

  int dim_;  // The dimension in which a panel's series follow one another.
  int64_t extent_, panels_along_dim_, sample_ = 0, first_ = 0;
};

}  // namespace tsfast::TSFAST_ISA
