// RevIN, forward. Each thread takes a panel at a time: a few whole series, which stay in cache
// between their statistics and their transform. So memory is read once.
#include "cpu/revin/panel.h"

namespace tsfast::TSFAST_ISA {
namespace {

TSFAST_INLINE Vec where_valid(Vec x, Ints valid) { return only_where(valid, x); }

TSFAST_INLINE Pair deviation_and_square(Vec x, Ints valid, Vec guess) {
  const Vec deviation = only_where(valid, x - guess);
  return {deviation, deviation * deviation};
}

TSFAST_INLINE Vec normalized(Vec x, Ints valid, Vec center, Vec scale, Vec bias) {
  return only_where(valid, (x - center) * scale) + bias;
}

// Where the values have few bits, as integers and half dtypes do, a guess's lower ones would round
// the same way in every deviation and every sum, and bias the mean.
TSFAST_INLINE Vec leading_12_bits(Vec guess) { return (Vec)((Bits)guess & 0xFFFFF000); }

// y = (x - center) * (weight / stdev) + bias, where center is the mean or the last valid value.
template <typename Panel>
struct Normalize {
  const Panel& panel;
  In weights, biases;
  float eps;
  Out means, stdevs, lasts;

  PerSeries<Panel> count{panel}, mean{panel}, stdev{panel}, better_guess{panel};
  PerSeries<Panel> guess{panel}, center{panel}, scale{panel}, bias{panel};
  SeriesSums<Panel> sum{panel};
  SeriesSums<Panel, 2> deviations{panel};

  void run() {
    count_valid(panel, sum, count);
    guess_mean();
    if (!find_mean_and_stdev()) {
      panel.for_each_series([&](auto at) { guess.broadcast(at, better_guess.get(at)); });
      find_mean_and_stdev();
    }
    if (lasts) find_last();
    if (panel.output) normalize();
  }

  void guess_mean() {
    if constexpr (Panel::kMasked) {
      add_up<where_valid>(sum, panel.input, panel.valid);
      panel.for_each_series(
          [&](auto at) { guess.broadcast(at, leading_12_bits(sum.get(at) / count.get(at))); });
    } else {
      const float inverse_count = 1.0f / sum.add_up_a_few(panel.input);
      panel.for_each_series(
          [&](auto at) { guess.broadcast(at, leading_12_bits(sum.get(at) * inverse_count)); });
    }
  }

  // In one pass, about the guess. Returns whether that was within one standard deviation of the
  // mean: any farther, and cancellation costs the variance digits.
  bool find_mean_and_stdev() {
    add_up<deviation_and_square>(deviations, panel.input, panel.valid, guess);
    Ints any_far{};
    panel.for_each_series([&](auto at) {
      const Vec sum_deviations = deviations.get(at, 0), sum_squares = deviations.get(at, 1);
      const Vec correction = sum_deviations / count.get(at);
      const Vec variance = at_least(sum_squares / count.get(at) - correction * correction, 0);
      const Ints near = (correction * correction <= variance) & (variance < __builtin_inff());
      const Vec new_mean = guess.get(at) + correction, new_stdev = sqrt(variance + eps);
      better_guess.set(at, near ? guess.get(at) : new_mean);
      mean.set(at, new_mean);
      stdev.set(at, new_stdev);
      at.store(panel.statistics_pointer(means), new_mean);
      at.store(panel.statistics_pointer(stdevs), new_stdev);
      any_far |= at.active() & ~near;
    });
    return all(~any_far);
  }

  // The last valid value is the center.
  void find_last() {
    for (int64_t i = 0; i < panel.series; ++i) {
      const int64_t element = panel.last_valid(i);
      panel.statistics_pointer(lasts)[i] = center.values[i] =
          element < 0 ? 0 : panel.input[element];
    }
  }

  void normalize() {
    panel.for_each_series([&](auto at) {
      center.broadcast(at, lasts ? center.get(at) : mean.get(at));
      scale.broadcast(at, panel.parameter(weights, at, 1) / stdev.get(at));
      bias.broadcast(at, panel.parameter(biases, at, 0));
    });
    write_output<normalized>(panel, panel.input, panel.valid, center, scale, bias);
  }
};

TSFAST_INLINE Vec denormalized(Vec y, Vec bias, Vec scale, Vec center) {
  return (y - bias) * scale + center;
}

// out = (y - bias) * (stdev / (weight + guard)) + center.
template <typename Panel>
struct Denormalize {
  const Panel& panel;
  In centers, stdevs, weights, biases;
  float guard;  // Against a weight of 0.

  PerSeries<Panel> bias{panel}, scale{panel}, center{panel};

  void run() {
    panel.for_each_series([&](auto at) {
      bias.broadcast(at, panel.parameter(biases, at, 0));
      scale.broadcast(at, panel.statistic(stdevs, at) / (panel.parameter(weights, at, 1) + guard));
      center.broadcast(at, panel.statistic(centers, at));
    });
    write_output<denormalized>(panel, panel.input, bias, scale, center);
  }
};

}  // namespace

void revin_norm_forward(In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev,
                        Out last) {
  for_each_masked_panel<Normalize>(split_panels(x), {x, /*grad=*/{}, mask, y}, weight, bias,
                                   static_cast<float>(eps), mean, stdev, last);
}

void revin_denorm_forward(In y, In center, In stdev, In weight, In bias, double eps, Out out) {
  const float guard = weight ? eps * eps : 0;
  for_each_panel<Denormalize>(split_panels(y), {y, /*grad=*/{}, /*mask=*/{}, out}, center, stdev,
                              weight, bias, guard);
}

}  // namespace tsfast::TSFAST_ISA
