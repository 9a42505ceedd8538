// The mixer's first branch up to its norm, gelu(depthwise(x)), for one band of a tile at a time.
#pragma once

#include "cpu/patch_mixer/norms.h"
#include "cpu/patch_mixer/tile.h"
#include "cpu/simd/gelu.h"

namespace tsfast::TSFAST_ISA {

// A band's rows between zeros, which are the convolution's padding. A row is written in whole
// vectors, with 0 past the tile's last column.
class PaddedRows {
 public:
  explicit PaddedRows(const Tiling& tiling)
      : margin_(round_up(tiling.taps / 2 * tiling.per_tile, kLine)),
        pitch_(round_up(tiling.columns, kLine) + margin_),
        size_(margin_ + tiling.per_band * pitch_),
        values_(size_) {}

  void fit(const Tile& tile) {
    if (tile.columns != columns_) std::memset(values_, 0, size_ * sizeof(float));
    columns_ = tile.columns;
  }

  float* operator[](int64_t row) const { return values_ + margin_ + row * pitch_; }

 private:
  int64_t margin_, pitch_, size_, columns_ = 0;
  Buffer<float> values_;
};

// One for each thread.
struct DepthwiseBranch {
  const Tiling& tiling;
  In weights, biases;
  const Norms& norms;
  PaddedRows inputs{tiling};
  const Buffer<float> convolved{tiling.band_size + kLanes};

  // The GELUs of a band of the tile `x`, less their norm's levels. `slopes` may be null.
  void evaluate(const Tile& tile, const Band& band, const float* x, float* values, float* slopes,
                PrefetchFrom first, PrefetchFrom second);

  // Takes the gradient of a row of the convolution that was last evaluated, and adds what it passes
  // back to that channel's `dx` and `dweights`. `grads` is one of some `PaddedRows`.
  void backward(const Tile& tile, const Band& band, int64_t row, const float* grads, float* dx,
                float* dweights) const;

  void convolve(const Tile& tile, int64_t channel, const float* padded, float bias,
                float* out) const;
};

}  // namespace tsfast::TSFAST_ISA
