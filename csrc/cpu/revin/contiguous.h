// Panels for series that lie along memory: each is a row, so its factors are one number each.
//
#pragma once

#include "cpu/revin/panel.h"

namespace tsfast::TSFAST_ISA {

// A panel is a dense [variables, length] array: a few series of one sample or, if there is only one
// variable, of consecutive samples. Their statistics then fill the lanes of a vector.
class SeriesPanels : public Panels {
 public:
  static bool suit(const Tensor& x) {
    return x.size[2] == 1 || (x.stride[1] == 1 && x.stride[2] > 1);
  }

  explicit SeriesPanels(const Tensor& x) : Panels(x), across_(x.size[2] == 1 ? 0 : 2) {
    constexpr int64_t kFitsL1 = 3072, kMostSeries = 32;
    in_a_sample_ = x.size[across_];
    per_sample_ = divide_up(in_a_sample_, smaller(larger(kFitsL1 / length, 1), kMostSeries));
    most_variables = divide_up(in_a_sample_, per_sample_);
    per_sample_ = divide_up(in_a_sample_, most_variables);
    count = (across_ == 0 ? 1 : x.size[0]) * per_sample_;
    factors = most_variables;
  }

  void select(int64_t panel) {
    sample_ = panel / per_sample_;
    first_ = panel % per_sample_ * most_variables;
    variables = smaller(most_variables, in_a_sample_ - first_);
    first_series = sample_ * in_a_sample_ + first_;
    first_variable = across_ == 0 ? 0 : first_;
  }

  Region of(const Tensor& tensor) const {
    const int64_t offset = sample_ * tensor.stride[0] + first_ * tensor.stride[across_];
    return {tensor, offset, variables, tensor.stride[across_], length, tensor.stride[1]};
  }

  int64_t element(int64_t step, int64_t variable) const { return variable * length + step; }

  // A row must be whole cache lines.
  bool streams(const Tensor& output) const {
    return is_large(output) && length % kLine == 0 &&
           reinterpret_cast<uintptr_t>(output.data) % (kLine * sizeof(float)) == 0;
  }

  struct Lanes {
    int64_t row;
    TSFAST_INLINE Vec of(const float* factors) const { return splat(factors[row]); }
  };

  template <typename Value>
  TSFAST_INLINE void spread(float* out, Value value) const {
    for_each_vector(variables, [&](auto at) TSFAST_LAMBDA { store(out + at.offset, value(at)); });
  }

  template <typename Column>
  class Writer {
   public:
    TSFAST_INLINE Writer(const SeriesPanels& panels, float* out, bool streaming, Column column)
        : panels_(panels), out_(out), streaming_(streaming), column_(column) {}

    // Writes the rows that end by element `end`, and prefetches the `inputs`' next panel.
    template <typename... Inputs>
    TSFAST_INLINE void advance(int64_t end, Inputs... inputs) {
      const int64_t length = panels_.length, ahead = panels_.lookahead();
      float* const out = out_;
      for (; (row_ + 1) * length <= end; ++row_) {
        const auto value = column_(Lanes{row_});
        const int64_t stop = (row_ + 1) * length;
        int64_t offset = row_ * length;
        const auto write_lines = [&](auto put, auto... arrays) TSFAST_LAMBDA {
          for (; offset + kLine <= stop; offset += kLine) {
            (prefetch(arrays, offset + ahead), ...);
            TSFAST_UNROLL for (int i = 0; i < kLine; i += kLanes) {
              put(out + offset + i, value(Span<true>{offset + i}));
            }
          }
        };
        streaming_ ? write_lines(Streaming{}, inputs...) : write_lines(Storing{}, inputs..., out);
        for_each_vector(stop - offset, [&](auto at) TSFAST_LAMBDA {
          (at + offset).store(out, value(at + offset));
        });
      }
    }

    template <typename... Inputs>
    TSFAST_INLINE void finish(Inputs... inputs) {
      advance(panels_.size(), inputs...);
    }

   private:
    const SeriesPanels& panels_;
    float* const out_;
    const bool streaming_;
    const Column column_;
    int64_t row_ = 0;
  };

  template <int kCount>
  class Sums {
   public:
    explicit Sums(const SeriesPanels& panels)
        : panels_(panels), pitch_(panels.factors + kLanes), totals_(kCount * pitch_, kZeroed) {}

    template <typename Column, typename AfterBlock, typename... Streams>
    TSFAST_INLINE void sweep(Column column, AfterBlock after_block, Streams... streams) {
      constexpr int64_t kBlock = 64 * kLanes;  // No float32 sum takes more terms than this.
      const int64_t length = panels_.length;
      [[maybe_unused]] const int64_t ahead = panels_.lookahead();
      for (int64_t row = 0; row < panels_.variables; ++row) {
        const auto visit = column(Lanes{row});
        double totals[kCount] = {};
        for (int64_t offset = row * length, end = offset + length; offset < end;) {
          const int64_t stop = smaller(end, offset + kBlock);
          Vec even[kCount] = {}, odd[kCount] = {};  // Two chains hide the adder's latency.
          for (; offset + 2 * kLanes <= stop; offset += 2 * kLanes) {
            (prefetch_pair(streams, offset + ahead), ...);
            visit(Span<true>{offset}, even);
            visit(Span<true>{offset + kLanes}, odd);
          }
          if (offset + kLanes <= stop) visit(Span<true>{offset}, even), offset += kLanes;
          if (offset < stop) {
            const Span<false> at{offset, static_cast<int>(stop - offset)};
            Vec last[kCount] = {};
            visit(at, last);
            TSFAST_UNROLL for (int i = 0; i < kCount; ++i) odd[i] +=
                only_where(at.active(), last[i]);
          }
          TSFAST_UNROLL for (int i = 0; i < kCount; ++i) totals[i] += sum(even[i] + odd[i]);
          offset = stop;
        }
        TSFAST_UNROLL for (int i = 0; i < kCount; ++i) totals_[i * pitch_ + row] = totals[i];
        after_block((row + 1) * length);
      }
    }

    int64_t sample(const float* values) {
      constexpr int kTaken = 4;
      const int64_t length = panels_.length, gap = length / kTaken;
      for (int64_t row = 0; row < panels_.variables; ++row, values += length) {
        Vec total{};
        if (gap >= kLanes) {
          TSFAST_UNROLL for (int i = 0; i < kTaken; ++i) total += load(values + i * gap);
        } else {
          for_each_vector(length, [&](auto at) TSFAST_LAMBDA { total += at.load(values); });
        }
        totals_[row] = sum(total);
      }
      return smaller(length, kTaken * kLanes);
    }

    template <typename Span>
    TSFAST_INLINE Vec get(int which, Span at) const {
      return load(totals_ + which * pitch_ + at.offset);
    }

   private:
    const SeriesPanels& panels_;
    int64_t pitch_;
    Buffer<float> totals_;
  };

 private:
  int64_t lookahead() const { return smaller(larger(size(), 32 * kLine), 256 * kLine); }

  int across_;  // The dimension in which a panel's series follow one another.
  int64_t in_a_sample_, per_sample_, sample_ = 0, first_ = 0;
};

}  // namespace tsfast::TSFAST_ISA
