// The mixer's unit of work. A tile holds every channel of a few samples, laid side by side with
// zeros between them, so that a channel is one long row whether W is 13 or 256:
//
//     0 0 | sample 0 | 0 0 | sample 1 | 0 0 ...
//
// The zeros are the convolution's padding. What is computed in their columns is discarded.
#pragma once

#include "cpu/kernels/gelu.h"
#include "cpu/kernels/region.h"

namespace tsfast::TSFAST_ISA {

struct Tiling {
  static constexpr int64_t kColumns = 256;  // About: 42 such channels, a few times over, fit in L2.

  int64_t samples, width, taps;
  int64_t left = (taps - 1) / 2, gap = taps / 2, span = width + gap;
  int64_t per_tile = smaller(samples, larger(1, (kColumns + gap) / span));
  int64_t tiles = divide_up(samples, per_tile);
  int64_t margin = round_up(gap, 16);
  // An odd number of cache lines, or a column's lines would all fall into a few sets.
  int64_t pitch = (columns(per_tile) + margin) | 16;

  Tiling(const Tensor& x, int64_t taps) : samples(x.size[0]), width(x.size[2]), taps(taps) {}

  int64_t columns(int64_t count) const { return round_up(count * span - gap, kPackLanes); }
};

// Rows of a tile, zero wherever no sample has been put, with a margin on both sides.
class TileRows {
 public:
  TileRows(const Tiling& tiling, int64_t rows)
      : margin_(tiling.margin), pitch_(tiling.pitch), values_(margin_ + rows * pitch_, kZeroed) {}

  float* operator[](int64_t row) const { return values_ + margin_ + row * pitch_; }

 private:
  int64_t margin_, pitch_;
  Buffer<float> values_;
};

// The tile that a thread is working on.
class Tile {
 public:
  explicit Tile(const Tiling& tiling) : tiling_(tiling), inside_(tiling.pitch) {}

  void move_to(int64_t index) {
    first_ = index * tiling_.per_tile;
    const int64_t count = smaller(tiling_.per_tile, tiling_.samples - first_);
    if (count == count_) return;
    count_ = count;
    columns_ = tiling_.columns(count);
    std::memset(inside_, 0, columns_ * sizeof(float));
    for (int64_t sample = 0; sample < count; ++sample) {
      std::memset(inside_ + sample * tiling_.span, 0xFF, tiling_.width * sizeof(float));
    }
  }

  int64_t columns() const { return columns_; }
  int64_t elements() const { return count_ * tiling_.width; }  // In one channel.

  // 0 in the columns between and after the samples.
  TSFAST_INLINE Pack masked(int64_t column, const Pack& values) const {
    return only_where(load_pack(inside_ + column), values);
  }

  void get(const Tensor& tensor, int64_t channel, float* row) const {
    read(region(tensor, channel), row, tiling_.span);
  }

  // Where to work on a channel: in the tensor itself if that holds a whole row, else in `row`.
  // Either may lack margins.
  TSFAST_INLINE float* place(const Tensor& tensor, int64_t channel, float* row) const {
    const bool whole = tensor && count_ == 1 && columns_ == tiling_.width;
    float* own = whole ? region(tensor, channel).in_place(columns_) : nullptr;
    return own ? own : row;
  }

  // The same, filled with the channel's values.
  TSFAST_INLINE float* view(const Tensor& tensor, int64_t channel, float* row) const {
    float* values = place(tensor, channel, row);
    if (values == row) get(tensor, channel, row);
    return values;
  }

  TSFAST_INLINE void put(const Tensor& tensor, int64_t channel, const float* row) const {
    if (row != place(tensor, channel, nullptr)) write(region(tensor, channel), row, tiling_.span);
  }

  // Also leaves the row as it was stored, so that this pass sees what later passes will.
  void put_and_round(const Tensor& tensor, int64_t channel, float* row) const {
    put(tensor, channel, row);
    if (tensor.dtype != DType::kFloat32) get(tensor, channel, row);
  }

  // Asks for the channel that will be wanted a little after this one. The arithmetic on a row is
  // long enough to hide the wait for memory; a bare copy is not.
  TSFAST_INLINE void prefetch(const Tensor& tensor, int64_t channel) const {
    constexpr int64_t kRowsAhead = 2;
    const int64_t ahead = channel + kRowsAhead, channels = tensor.size[1];
    ahead < channels ? fetch(tensor, first_, ahead) : prefetch_next_tile(tensor, ahead - channels);
  }

  TSFAST_INLINE void prefetch_next_tile(const Tensor& tensor, int64_t channel) const {
    fetch(tensor, first_ + count_, channel);
  }

  template <typename Body>
  TSFAST_INLINE void for_each_pack(Body body) const {
    for (int64_t column = 0, end = columns_; column < end; column += kPackLanes) body(column);
  }

 private:
  TSFAST_INLINE void fetch(const Tensor& tensor, int64_t first, int64_t channel) const {
    if (!tensor || tensor.stride[2] != 1) return;
    if (channel >= tensor.size[1] || first + count_ > tiling_.samples) return;
    const int64_t element = tensor.dtype == DType::kFloat32 ? 4 : 2;
    const int64_t bytes = smaller(tiling_.width, Tiling::kColumns) * element;
    for (int64_t sample = first; sample < first + count_; ++sample) {
      const char* row =
          tensor.as<char>() + (sample * tensor.stride[0] + channel * tensor.stride[1]) * element;
      for (int64_t byte = 0; byte < bytes; byte += 4 * kLine) __builtin_prefetch(row + byte);
    }
  }

  TSFAST_INLINE Region region(const Tensor& tensor, int64_t channel) const {
    const int64_t offset = first_ * tensor.stride[0] + channel * tensor.stride[1];
    return {tensor, offset, count_, tensor.stride[0], tiling_.width, tensor.stride[2]};
  }

  const Tiling& tiling_;
  Buffer<float> inside_;
  int64_t first_ = 0, count_ = 0, columns_ = 0;
};

// out[j] = start(j) + the sum of weights[tap] * in[j + tap * step], over a row.
template <typename Start>
TSFAST_INLINE void convolve(const Tile& tile, const float* weights, int64_t taps, const float* in,
                            int64_t step, float* out, Start start) {
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    Pack total = splat_pack(0);
    _Pragma("GCC unroll 4") for (int64_t tap = 0; tap < taps; ++tap) {
      total = load_pack(in + j + tap * step) * weights[tap] + total;
    }
    store(out + j, total + start(j));
  });
}

// One thread's way from a channel of x to gelu(depthwise(x)).
class DepthwiseBranch {
 public:
  DepthwiseBranch(const Tiling& tiling, const Tensor& x, const Tensor& weight, const Tensor& bias)
      : gelu(tiling.pitch),
        tiling_(tiling),
        x_(x),
        weight_(weight),
        bias_(bias),
        rows_(tiling, 2) {}

  void evaluate(const Tile& tile, int64_t channel) {
    tile.get(x_, channel, rows_[0]);
    tile.prefetch(x_, channel);
    convolve(tile, weights(channel), tiling_.taps, input() - tiling_.left, 1, rows_[1],
             [bias = bias_.as()[channel]](int64_t) TSFAST_LAMBDA { return bias; });
    gelu.evaluate(rows_[1], tile.columns());
  }

  // The channel of x, with its margins.
  const float* input() const { return rows_[0]; }

  // dx += what `grads`, at the convolution's output and with margins, passes back to it.
  void add_input_gradient(const Tile& tile, int64_t channel, const float* grads, float* dx) const {
    convolve(tile, weights(channel), tiling_.taps, grads + tiling_.left, -1, dx,
             [&](int64_t j) TSFAST_LAMBDA { return load_pack(dx + j); });
  }

  Gelu gelu;

 private:
  const float* weights(int64_t channel) const { return weight_.as() + channel * tiling_.taps; }

  const Tiling& tiling_;
  const Tensor &x_, &weight_, &bias_;
  TileRows rows_;
};

// One channel of a batch norm. The mean is subtracted first, and never folded into the shift: it
// may be far larger than the spread.
struct ChannelNorm {
  float mean, inverse_stdev, gamma, beta;
};

class Norms {
 public:
  // `stats` is [2, channels]. A `beta` that is None counts as 0.
  Norms(const Tensor& stats, const Tensor& gamma, const Tensor& beta, double eps)
      : norms_(stats.size[1]) {
    const int64_t channels = stats.size[1];
    for (int64_t c = 0; c < channels; ++c) {
      const float inverse_stdev = 1 / __builtin_sqrt(stats.as()[channels + c] + eps);
      norms_[c] = {stats.as()[c], inverse_stdev, gamma.as()[c], beta ? beta.as()[c] : 0};
    }
  }

  ChannelNorm operator[](int64_t channel) const { return norms_[channel]; }

 private:
  Buffer<ChannelNorm> norms_;
};

}  // namespace tsfast::TSFAST_ISA
