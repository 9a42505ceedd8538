// What the mixer's forward and backward kernels share. A Place is four neighbouring elements of
// one row and channel of `[N, channels, W]`, and starts at a multiple of four.
#pragma once

#include "cuda/product.cuh"
#include "cuda/reduce.cuh"

namespace tsfast::gpu {

TSFAST_DEVICE float normal_cdf(float x) { return 0.5f + 0.5f * erff(x * 0.70710678f); }
TSFAST_DEVICE float gelu(float x) { return x * normal_cdf(x); }
TSFAST_DEVICE float gelu_slope(float x) {
  return normal_cdf(x) + x * 0.39894228f * expf(-0.5f * x * x);
}
TSFAST_DEVICE Quad gelu(const Quad& x) {
  return each([&](int i) { return gelu(x[i]); });
}

// The quads of one channel. Those of all rows form one axis, so narrow rows fill a tile too.
inline Quads columns_of(In x) { return Quads(x.size[0], 1, x.size[2]); }

TSFAST_DEVICE Place in_channel(const Place& column, int64_t channel, int64_t channels) {
  return {column.outer, channel, column.inner, channel < channels ? column.count : 0};
}

// Walks along a zero-padded row, one aligned load for every four shifts.
class Window {
 public:
  // `shift` is a multiple of four.
  TSFAST_DEVICE Window(In tensor, const Place& at, int64_t shift)
      : tensor_(tensor), row_(offset_of(tensor, at.outer, at.middle, 0)), next_(at.inner + shift) {
    ahead_ = fetch();
  }

  // Moves to the next four shifts. Call it before the first four too.
  TSFAST_DEVICE void advance() {
    here_ = ahead_;
    ahead_ = fetch();
  }

  // Element `i` of the place, under shift `j` of the current four.
  TSFAST_DEVICE float operator()(int i, int j) const {
    return i + j < 4 ? here_[(i + j) % 4] : ahead_[(i + j) % 4];
  }

 private:
  TSFAST_DEVICE Quad fetch() {
    const int count = next_ < 0 ? 0 : quad_count(next_, tensor_.size[2]);
    const Quad values = load(tensor_, row_ + next_ * tensor_.stride[2], tensor_.stride[2], count);
    next_ += 4;
    return values;
  }

  In tensor_;
  int64_t row_, next_;
  Quad here_, ahead_;
};

// The Window shift at or before the tap that looks `reach` elements back.
TSFAST_INLINE int64_t first_shift(int64_t reach) { return -((reach + 3) & ~int64_t{3}); }

// result[w] = start + the sum over k of tap(k) * tensor[w + k - reach].
template <typename Tap>
TSFAST_DEVICE Quad convolve(In tensor, const Place& at, int64_t taps, int64_t reach, Quad start,
                            Tap tap) {
  Window window(tensor, at, first_shift(reach));
#pragma unroll 1
  for (int64_t k = first_shift(reach) + reach; k < taps; k += 4) {
    window.advance();
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      if (k + j < 0 || k + j >= taps) continue;
      const float weight = tap(k + j);
      start = each([&](int i) { return fmaf(weight, window(i, j), start[i]); });
    }
  }
  return start;
}

struct Depthwise {
  Tensor x;
  const float *weight, *bias;
  int64_t taps, reach;

  Depthwise(In x, In weight, In bias)
      : x(x), weight(weight.as()), bias(bias.as()), taps(weight.size[2]), reach((taps - 1) / 2) {}

  TSFAST_DEVICE Quad operator()(const Place& at) const {
    const float* own = weight + at.middle * taps;
    const Quad start = each([&](int) { return bias[at.middle]; });
    return convolve(x, at, taps, reach, start, [&](int64_t k) { return own[k]; });
  }
};

// A batch norm whose statistics are known by the time that a kernel reads them.
struct Norm {
  const float *means, *variances, *gamma, *beta;
  float eps;

  Norm(In stats, In gamma, In beta, double eps)
      : means(stats.as()),
        variances(means + stats.size[1]),
        gamma(gamma.as()),
        beta(beta.as()),
        eps(eps) {}

  TSFAST_DEVICE float inverse_stdev(int64_t channel) const {
    return rsqrtf(variances[channel] + eps);
  }

  // Of the GELU of `input`, as both of the mixer's norms are.
  TSFAST_DEVICE Quad standardized(const Quad& input, int64_t channel) const {
    const float mean = means[channel], scale = inverse_stdev(channel);
    return each([&](int i) { return (gelu(input[i]) - mean) * scale; });
  }

  TSFAST_DEVICE Quad output(const Quad& input, int64_t channel) const {
    const Quad standard = standardized(input, channel);
    return each([&](int i) { return standard[i] * gamma[channel] + beta[channel]; });
  }
};

// h = x + norm1(gelu(depthwise(x))), and 0 outside. It is computed again wherever it is needed.
struct Residual {
  Depthwise depthwise;
  Norm norm;

  TSFAST_DEVICE Quad operator()(const Place& at) const {
    if (!at.count) return {};
    const Quad x = load(depthwise.x, at), branch = norm.output(depthwise(at), at.middle);
    return each([&](int i) { return i < at.count ? x[i] + branch[i] : 0; });
  }
};

// Shares the product of a weight and `[depth, columns]` among blocks. A block keeps to one tile of
// channels and takes every `splits`th tile of columns, gathering sums for its channels on the way.
struct ChannelTiling {
  Quads columns;
  int64_t channel_tiles, splits;

  ChannelTiling(const Quads& columns, int64_t channels)
      : columns(columns),
        channel_tiles(ceil_div(channels, kTile)),
        splits(count_splits(ceil_div(columns.count, kTileQuads), channel_tiles)) {}

  int64_t blocks() const { return channel_tiles * splits; }
  TSFAST_DEVICE int64_t first_channel(int64_t block) const { return block % channel_tiles * kTile; }
  TSFAST_DEVICE int64_t split(int64_t block) const { return block / channel_tiles; }

  // A thread both supplies and owns the same column. All threads make the same number of visits.
  template <typename Visit>
  TSFAST_DEVICE void for_each_column(int64_t block, Visit visit) const {
    const int64_t leap = splits * kTileQuads;
    for (int64_t first = split(block) * kTileQuads; first < columns.count; first += leap) {
      visit(columns[first + thread_id() % kTileQuads]);
    }
  }
};

}  // namespace tsfast::gpu
