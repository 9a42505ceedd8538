// The mixer's depthwise convolution and its gradients, a few taps at a time.
#include "cpu/patch_mixer/depthwise.h"

#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kMostTaps = 8;  // At a time: their weights or their sums fit in registers.

// Writes whole vectors of out = start + the taps' sum, where `start` is `bias` or else `out`.
template <int kTaps>
void convolve_taps(const Tile& tile, const float* in, const float* weights, const float* bias,
                   float* out) {
  const int64_t step = tile.samples, columns = tile.columns;
  Vec factors[kTaps];
  TSFAST_UNROLL for (int tap = 0; tap < kTaps; ++tap) factors[tap] = splat(weights[tap]);
  const Vec start = splat(bias ? *bias : 0);
  for (int64_t j = 0; j < columns; j += kLanes) {
    Vec total = load(in + j) * factors[0];
    TSFAST_UNROLL for (int tap = 1; tap < kTaps; ++tap) {
      total += load(in + j + tap * step) * factors[tap];
    }
    store(out + j, total + (bias ? start : load(out + j)));
  }
}

// Both gradients multiply the same shifted `grads`, which are costly to load: most are unaligned.
template <int kTaps>
void backward_taps(const Tile& tile, const float* x, const float* weights, const float* grads,
                   float* dx, float* dweights) {
  const int64_t step = tile.samples;
  tile.for_each_run([=](int64_t begin, int64_t end) TSFAST_LAMBDA {
    Vec sums[kTaps] = {};
    for_each_unrolled<2>(begin, end, [&](auto at) TSFAST_LAMBDA {
      const auto input = at.whole().load(x);
      typename decltype(at)::Value total{};
      TSFAST_UNROLL for (int tap = 0; tap < kTaps; ++tap) {
        const auto grad = in_registers(at.whole().load(grads - tap * step));
        total = tap == 0 ? grad * weights[tap] : grad * weights[tap] + total;
        sums[tap] = add_products(sums[tap], at.masked(grad), input);
      }
      at.store(dx, at.load(dx) + total);
    });
    add_sums(dweights, sums);
  });
}

}  // namespace

void DepthwiseBranch::convolve(const Tile& tile, int64_t channel, const float* padded, float bias,
                               float* out) const {
  const int64_t taps = tiling.taps;
  for (int64_t tap = 0; tap < taps; tap += kMostTaps) {
    with_constant<kMostTaps>(taps - tap, [&](auto count) TSFAST_LAMBDA {
      convolve_taps<count.value>(tile, padded + (tap - (taps - 1) / 2) * tile.samples,
                                 weights.as() + channel * taps + tap, tap ? nullptr : &bias, out);
    });
  }
}

void DepthwiseBranch::evaluate(const Tile& tile, const Band& band, const float* x, float* values,
                               float* slopes, PrefetchFrom first, PrefetchFrom second) {
  // All rows are copied first: an unaligned load of what was just stored has to wait for it.
  inputs.fit(tile);
  for (int64_t row = 0; row < band.rows; ++row) {
    const float* from = x + band.offset + row * tile.columns;
    for_each_unrolled(0, tile.columns, [from, to = inputs[row]](auto at) TSFAST_LAMBDA {
      at.whole().store(to, at.load(from));
    });
  }
  for (int64_t row = 0, c = band.first; row < band.rows; ++row, ++c) {
    convolve(tile, c, inputs[row], biases.as()[c], convolved + row * tile.columns);
  }
  gelu(convolved, band.size, values, slopes, first, second);
  for (int64_t row = 0, c = band.first; row < band.rows; ++row, ++c, values += tile.columns) {
    const float level = norms[c].level;
    if (level == 0) continue;
    convolve(tile, c, inputs[row], biases.as()[c] - level, convolved);
    for (int64_t j = 0; j < tile.columns; ++j) {
      values[j] = values[j] >= kGeluIsLinear ? convolved[j] : values[j] - level;
    }
  }
}

void DepthwiseBranch::backward(const Tile& tile, const Band& band, int64_t row, const float* grads,
                               float* dx, float* dweights) const {
  const int64_t taps = tiling.taps;
  for (int64_t tap = 0; tap < taps; tap += kMostTaps) {
    with_constant<kMostTaps>(taps - tap, [&](auto count) TSFAST_LAMBDA {
      backward_taps<count.value>(tile, inputs[row], weights.as() + (band.first + row) * taps + tap,
                                 grads + ((taps - 1) / 2 - tap) * tile.samples, dx, dweights + tap);
    });
  }
}

}  // namespace tsfast::TSFAST_ISA
