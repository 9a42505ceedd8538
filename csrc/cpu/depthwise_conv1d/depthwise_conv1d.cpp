// Depthwise convolution with one row of [N, C, W] in each lane. Every load is then aligned, and
// strides, dilations and both gradients are the same loop.
#include <numeric>

#include "cpu/common/activation.h"
#include "cpu/common/batched.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kBlock = 8;  // Sums in flight, enough to hide the multipliers' latency.

// A group's rows, between margins of zeros.
struct Signal {
  const int64_t length, widest_stride;
  const int64_t margin = (kBlock - 1) * smaller(widest_stride, length);
  const Buffer<Vec> values{length + 2 * margin, kZeroed};

  Vec* data() const { return values + margin; }
  VecMatrix matrix() const { return {data(), 1, 0}; }
};

// `count` vectors, `step` floats apart.
struct Factors {
  const float* data;
  int64_t step, count;
};

// Term k of sum i meets the signal at origin + i * stride + k * dilation.
struct Indexing {
  int64_t origin, stride, dilation;
};

// out[i * out_step] = start + sum i, for i under `count`. Terms that meet only padding are skipped.
void correlate(Factors factors, const Signal& signal, Indexing indexing, Vec start, int64_t count,
               Vec* out, int64_t out_step) {
  const int64_t stride = indexing.stride, dilation = indexing.dilation;
  const auto terms_to = [=](int64_t distance) {
    return distance <= 0 ? 0 : dilation == 1 ? distance : divide_up(distance, dilation);
  };
  int64_t blocks = stride > signal.length ? count : divide_up(count, kBlock);
  for (int64_t i = 0; i < count; --blocks) {
    // The last two blocks share their sums evenly, or the last could have too few in flight.
    const int64_t left = count - i;
    const int64_t height = blocks == left ? 1
                           : blocks == 2  ? (left + 1) / 2
                                          : smaller(kBlock, left);
    const int64_t origin = indexing.origin + i * stride;
    const int64_t first = terms_to(-origin - (height - 1) * stride);
    const int64_t stop = smaller(factors.count, terms_to(signal.length - origin));
    with_constant<kBlock>(height, [&](auto rows) TSFAST_LAMBDA {
      Vec sums[rows.value] = {};
      for (int64_t k = first; k < stop; ++k) {
        const Vec factor = load(factors.data + k * factors.step);
        const Vec* values = signal.data() + (origin + k * dilation);
        TSFAST_UNROLL for (int r = 0; r < rows.value; ++r) sums[r] += factor * values[r * stride];
      }
      TSFAST_UNROLL for (int r = 0; r < rows.value; ++r) out[(i + r) * out_step] = sums[r] + start;
    });
    i += height;
  }
}

// A row for each tap and one for the bias, with a column for each channel. The columns start over
// at the end, so that any group finds its channels side by side.
class Filters {
 public:
  Filters(In weight, In bias)
      : channels(weight.size[0]),
        taps(weight.size[2]),
        pitch(channels + kLanes),
        values_((taps + 1) * pitch, kZeroed) {
    transpose(weight.as(), taps, values_, pitch, channels, taps);
    if (bias) std::memcpy(values_ + taps * pitch, bias.data, channels * sizeof(float));
    for (float* row = values_; row <= values_ + taps * pitch; row += pitch) {
      for (int lane = 0; lane < kLanes; ++lane) row[channels + lane] = row[lane];
    }
  }

  int64_t column(int64_t group) const { return group * kLanes % channels; }
  const float* of(int64_t group, int64_t tap) const {
    return values_ + tap * pitch + column(group);
  }

  const int64_t channels, taps, pitch;

 private:
  Buffer<float> values_;
};

// Each input step is reached by every `period`th tap only, so each such set is a convolution.
void input_gradient(const Filters& filters, int64_t group, const Signal& dy, Indexing forward,
                    int64_t width, Vec* dx) {
  const int64_t stride = forward.stride, dilation = forward.dilation;
  const int64_t common = std::gcd(stride, dilation);
  const int64_t period = stride / common, gap = dilation / common;
  if (stride > 1) std::memset(dx, 0, width * sizeof(Vec));
  for (int64_t tap = 0; tap < smaller(period, filters.taps); ++tap) {
    const int64_t reach = forward.origin + tap * dilation;
    const int64_t skipped = reach < 0 ? divide_up(-reach, stride) : 0;
    const int64_t first = reach + skipped * stride, later = (filters.taps - 1 - tap) / period;
    if (first >= width) continue;
    correlate({filters.of(group, tap + later * period), -period * filters.pitch, later + 1}, dy,
              {skipped - later * gap, 1, gap}, Vec{}, divide_up(width - first, stride), dx + first,
              stride);
  }
}

TSFAST_INLINE void add_in_double(double* totals, const Vec& terms) {
  using UnalignedDoubles __attribute__((aligned(1))) = Doubles;
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; lane += kDoubleLanes) {
    *reinterpret_cast<UnalignedDoubles*>(totals + lane) +=
        load_doubles(reinterpret_cast<const float*>(&terms) + lane);
  }
}

// Adds to `totals`, which is laid out as the filters are. `sums` has room for each tap.
void add_filter_gradient(const Filters& filters, const Signal& x, const Signal& dy,
                         Indexing forward, Vec* sums, double* totals) {
  constexpr int64_t kMostTerms = 128;  // Of a sum in float32.
  for (int64_t t = 0; t < dy.length; t += kMostTerms) {
    const Vec* gradients = dy.data() + t;
    const int64_t terms = smaller(kMostTerms, dy.length - t);
    correlate({reinterpret_cast<const float*>(gradients), kLanes, terms}, x,
              {forward.origin + t * forward.stride, forward.dilation, forward.stride}, Vec{},
              filters.taps, sums, 1);
    Vec total{};
    for (int64_t k = 0; k < terms; ++k) total += gradients[k];
    for (int64_t tap = 0; tap < filters.taps; ++tap) {
      add_in_double(totals + tap * filters.pitch, sums[tap]);
    }
    add_in_double(totals + filters.taps * filters.pitch, total);
  }
}

int64_t group_cost(In x, In y, int64_t taps) {
  return kLanes * (x.size[2] + y.size[2] * divide_up(taps, 8));
}

}  // namespace

void depthwise_conv1d_forward(In x, In weight, In bias, int64_t stride, int64_t dilation,
                              int64_t left, int64_t kind, Out y) {
  const Filters filters(weight, bias);
  const int64_t width = x.size[2], steps = y.size[2];
  prefer_huge_pages(y);
  parallel(Split(count_groups(x), group_cost(x, y, filters.taps)), [&](const Worker& worker) {
    const StagedBatch xs(x, width), ys(y, steps);
    const Signal input{width, stride}, output{steps, 0};
    float* flat = reinterpret_cast<float*>(output.data());
    Activation activation(kind);
    worker.for_each([&](int64_t group, int64_t) {
      xs.read(group, input.matrix());
      xs.prefetch(group + 1);
      ys.prefetch(group + 1);
      correlate({filters.of(group, 0), filters.pitch, filters.taps}, input,
                {-left, stride, dilation}, load(filters.of(group, filters.taps)), steps,
                output.data(), 1);
      if (activation) activation.forward(flat, nullptr, flat, steps * kLanes);
      ys.write(group, output.matrix());
    });
  });
}

void depthwise_conv1d_backward(In x, In weight, In dy, int64_t stride, int64_t dilation,
                               int64_t left, Out dx, Out dweight, Out dbias) {
  const Filters filters(weight, {});
  const int64_t width = x.size[2], steps = dy.size[2], taps = filters.taps;
  const int64_t count = (taps + 1) * filters.pitch;
  const Indexing forward{-left, stride, dilation};
  const Split split = summing_split(count_groups(x), group_cost(x, dy, taps), 8 * count);
  const PartialSums<double> partials(split, count);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    const StagedBatch xs(x, width), dys(dy, steps), dxs(dx, width);
    const Signal input{width, dilation}, gradient{steps, 1}, result{dx ? width : 0, 0};
    const Buffer<Vec> sums(taps);
    worker.for_each([&](int64_t group, int64_t chunk) {
      xs.read(group, input.matrix());
      dys.read(group, gradient.matrix());
      xs.prefetch(group + 1);
      dys.prefetch(group + 1);
      add_filter_gradient(filters, input, gradient, forward, sums,
                          partials.of(chunk) + filters.column(group));
      if (!dx) return;
      dxs.prefetch(group + 1);
      input_gradient(filters, group, gradient, forward, width, result.data());
      dxs.write(group, result.matrix());
    });
  });
  const double* totals = partials.total();
  for (int64_t tap = 0; tap <= taps; ++tap) {
    for (int64_t c = 0; c < filters.channels; ++c) {
      double total = 0;
      for (int64_t column = c; column < filters.pitch; column += filters.channels) {
        total += totals[tap * filters.pitch + column];
      }
      float* to = tap < taps ? dweight.as() + c * taps + tap : dbias.as() + c;
      *to = total;
    }
  }
}

}  // namespace tsfast::TSFAST_ISA
