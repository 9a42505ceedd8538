// The mixer's first branch up to its norm: gelu(depthwise(x)), one channel of a tile at a time.
#pragma once

#include "cpu/kernels/gelu.h"
#include "cpu/kernels/mixer_tile.h"

namespace tsfast::TSFAST_ISA {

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
      : tiling_(tiling),
        x_(x),
        weight_(weight),
        bias_(bias),
        gelu_(tiling.pitch),
        rows_(tiling, 3) {}

  // A `level` other than 0 is taken off the values before they are rounded.
  void evaluate(const Tile& tile, int64_t channel, float level) {
    tile.get(x_, channel, rows_[0]);
    tile.prefetch(x_, channel);
    convolve(tile, weights(channel), tiling_.taps, input() - tiling_.left, 1, rows_[1],
             [bias = bias_.as()[channel]](int64_t) TSFAST_LAMBDA { return bias; });
    gelu_.evaluate(rows_[1], tile.columns());
    leveled_ = level != 0;
    if (leveled_) subtract_in_double(tile, channel, level);
  }

  TSFAST_INLINE Pack value(int64_t j) const {
    return leveled_ ? load_pack(rows_[2] + j) : gelu_.value(j);
  }
  void differentiate() {
    if (!leveled_) gelu_.differentiate();  // Otherwise `evaluate` has.
  }
  TSFAST_INLINE Pack derivative(int64_t j) const { return gelu_.derivative(j); }

  // The channel of x, with its margins.
  const float* input() const { return rows_[0]; }

  // dx += what `grads`, at the convolution's output and with margins, passes back to it.
  void add_input_gradient(const Tile& tile, int64_t channel, const float* grads, float* dx) const {
    convolve(tile, weights(channel), tiling_.taps, grads + tiling_.left, -1, dx,
             [&](int64_t j) TSFAST_LAMBDA { return load_pack(dx + j); });
  }

 private:
  const float* weights(int64_t channel) const { return weight_.as() + channel * tiling_.taps; }

  // The convolution is repeated in double, and what float32 lost of it moves the GELU along its
  // tangent.
  void subtract_in_double(const Tile& tile, int64_t channel, double level) {
    gelu_.differentiate();
    const float *in = input() - tiling_.left, *weight = weights(channel);
    const double bias = bias_.as()[channel];
    for (int64_t j = 0; j < tile.columns(); j += kDoubleLanes) {
      Doubles exact = bias - Doubles{};
      for (int64_t tap = 0; tap < tiling_.taps; ++tap) {
        exact += load_doubles(in + j + tap) * static_cast<double>(weight[tap]);
      }
      store(rows_[2] + j, gelu_.value_near(j, exact) - level);
    }
  }

  const Tiling& tiling_;
  const Tensor &x_, &weight_, &bias_;
  Gelu gelu_;
  TileRows rows_;  // The input, the convolution, and the GELU less its level.
  bool leveled_ = false;
};

}  // namespace tsfast::TSFAST_ISA
