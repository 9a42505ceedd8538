// The trend of [B, L, C] series, kLanes series at a time.
#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Lanes hold variables, or samples where there are too few variables to fill them.
struct Tiles {
  In x;
  const int across = x.size[2] < 4 && x.size[0] > x.size[2] ? 0 : 2;
  const int64_t groups = divide_up(x.size[across], kLanes);
  const Split split{groups * x.size[2 - across], kLanes * x.size[1]};

  void read(In tensor, int64_t tile, Vec* to) const {
    read_in_fours(region(tensor, tile), reinterpret_cast<float*>(to), kLanes);
  }
  void write(Out tensor, int64_t tile, const Vec* from) const {
    write_in_fours(region(tensor, tile), reinterpret_cast<const float*>(from), kLanes);
  }

  Region region(In tensor, int64_t tile) const {
    const int64_t first = tile % groups * kLanes, step = tensor.stride[across];
    const int64_t offset = tile / groups * tensor.stride[2 - across] + first * step;
    const int64_t count = smaller(kLanes, tensor.size[across] - first);
    return {tensor, offset, tensor.size[1], tensor.stride[1], count, step};
  }
};

// out[t] = the mean of in[t] to in[t + window - 1]. Each window is the end of one block of `window`
// steps and the start of the next. Unlike a running sum, this neither drifts nor spreads a NaN.
void window_means(const Vec* in, int64_t window, int64_t count, Vec* out) {
  const float inverse_window = 1.0 / window;
  for (int64_t start = 0; start < count; start += window, in += window, out += window) {
    const int64_t wanted = smaller(window, count - start);
    Vec end{}, beginning{};
    for (int64_t t = window - 1; t >= wanted; --t) end += in[t];
    for (int64_t t = wanted - 1; t >= 0; --t) {
      end += in[t];
      out[t] = end;
    }
    out[0] *= inverse_window;
    for (int64_t t = 1; t < wanted; ++t) {
      beginning += in[window + t - 1];
      out[t] = (out[t] + beginning) * inverse_window;
    }
  }
}

// out[t] = gain * in[t] + decay * out[t - step], from `first * in[0]`. The state is a double, since
// a slow average carries its rounding errors a long way.
void exponential_average(const Vec* in, int64_t step, int64_t count, double first, double gain,
                         double decay, Vec* out) {
  Doubles states[2] = {};
  for (int64_t t = 0; t < count; ++t) {
    TSFAST_UNROLL for (int half = 0; half < 2; ++half) {
      const int64_t at = t * step * kLanes + half * kDoubleLanes;
      const Doubles term = load_doubles(reinterpret_cast<const float*>(in) + at);
      states[half] = states[half] * decay + term * (t == 0 ? first : gain);
      store(reinterpret_cast<float*>(out) + at, states[half]);
    }
  }
}

}  // namespace

void decompose_forward(In x, int64_t window, double alpha, Out remainder, Out trend) {
  const Tiles tiles{x};
  const int64_t length = x.size[1], before = larger(0, window - 1) / 2, after = window / 2;
  prefer_huge_pages(remainder);
  prefer_huge_pages(trend);
  parallel(tiles.split, [&](const Worker& worker) {
    const Buffer<Vec> padded(before + length + after, kZeroed), smooth(length);
    Vec* series = padded + before;
    worker.for_each([&](int64_t tile, int64_t) {
      tiles.read(x, tile, series);
      if (window == 0) {
        exponential_average(series, 1, length, 1, alpha, 1 - alpha, smooth);
      } else {
        for (int64_t t = 0; t < before; ++t) padded[t] = series[0];
        for (int64_t t = 0; t < after; ++t) series[length + t] = series[length - 1];
        window_means(padded, window, length, smooth);
      }
      tiles.write(trend, tile, smooth);
      for (int64_t t = 0; t < length; ++t) smooth[t] = series[t] - smooth[t];
      tiles.write(remainder, tile, smooth);
    });
  });
}

void decompose_backward(In dremainder, In dtrend, int64_t window, double alpha, Out dx) {
  const Tiles tiles{dx};
  const int64_t length = dx.size[1], margin = larger(0, window - 1), before = margin / 2;
  prefer_huge_pages(dx);
  parallel(tiles.split, [&](const Worker& worker) {
    const Buffer<Vec> direct(length, kZeroed), padded(length + 2 * margin, kZeroed);
    const Buffer<Vec> dpadded(length + margin);
    Vec *smooth = padded + margin, *result = dpadded + before;
    worker.for_each([&](int64_t tile, int64_t) {
      tiles.read(dremainder, tile, direct);
      tiles.read(dtrend, tile, smooth);
      for (int64_t t = 0; t < length; ++t) smooth[t] -= direct[t];
      if (window == 0) {
        exponential_average(smooth + length - 1, -1, length, 1, 1, 1 - alpha, result + length - 1);
        for (int64_t t = 1; t < length; ++t) result[t] *= static_cast<float>(alpha);
      } else {
        window_means(padded, window, length + margin, dpadded);
        for (int64_t t = 0; t < before; ++t) dpadded[t + 1] += dpadded[t];
        for (int64_t t = length + margin - 1; t >= before + length; --t)
          dpadded[t - 1] += dpadded[t];
      }
      for (int64_t t = 0; t < length; ++t) result[t] += direct[t];
      tiles.write(dx, tile, result);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
