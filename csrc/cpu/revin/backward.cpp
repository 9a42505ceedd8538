// RevIN, backward. Memory is read once.
#include "cpu/revin/panel.h"

namespace tsfast::TSFAST_ISA {
namespace {

// The gradients of the weight and the bias, summed over the batch.
struct AffineGradients {
  const int64_t variables;
  const Split split;
  const PartialSums<double> partials{split, 2 * variables};

  explicit AffineGradients(In x) : variables(x.size[2]), split(split_panels(x, 2 * variables)) {}

  template <typename Panel, typename Span>
  TSFAST_INLINE void add(const Panel& panel, Span at, Vec dweight, Vec dbias) const {
    const int64_t step = variables > 1;  // With one variable, the lanes are samples.
    double* sums = partials.of(panel.chunk) + panel.first_variable + at.offset * step;
    for (int lane = 0; lane < at.count; ++lane, sums += step) {
      sums[0] += dweight[lane];
      sums[variables] += dbias[lane];
    }
  }

  void write(Out dweight, Out dbias) const {
    const double* total = partials.total();
    for (int64_t variable = 0; variable < variables; ++variable) {
      dweight.as()[variable] = total[variable];
      dbias.as()[variable] = total[variables + variable];
    }
  }
};

// Both forward passes compute (x - center) * scale + shift. These two give its gradients.
TSFAST_INLINE Pair dy_and_dy_centered(Vec x, Vec dy, Ints valid, Vec center, Vec /*scale*/) {
  return {only_where(valid, dy), only_where(valid, dy * (x - center))};
}

TSFAST_INLINE Vec direct_gradient(Vec /*x*/, Vec dy, Ints valid, Vec /*center*/, Vec scale) {
  return only_where(valid, dy * scale);
}

TSFAST_INLINE Vec deviation(Vec x, Ints valid, Vec mean) { return only_where(valid, x - mean); }

TSFAST_INLINE Vec whole_gradient(Vec direct, Vec x, Ints valid, Vec mean, Vec slope, Vec constant) {
  return direct + only_where(valid, (x - mean) * slope + constant);
}

// dx = dy * (weight / stdev) + (x - mean) * slope + constant. With subtract_last, the last valid
// step also gets dcenter.
template <typename Panel>
struct NormalizeGradient {
  const Panel& panel;
  In weights, means, stdevs, lasts, dmeans, dstdevs, dlasts;
  bool attached;  // Whether gradients flow through the mean and the stdev.
  const AffineGradients& daffine;

  PerSeries<Panel> count{panel}, dcenter{panel}, dstdev{panel};
  PerSeries<Panel> center{panel}, scale{panel}, mean{panel}, slope{panel}, constant{panel};
  SeriesSums<Panel> sum{panel};
  SeriesSums<Panel, 2> dy_sums{panel};

  void run() {
    through_transform();
    if (panel.output && attached) through_mean_and_stdev();
    if (panel.output && lasts) through_last();
  }

  void through_transform() {
    panel.for_each_series([&](auto at) {
      center.broadcast(at, panel.statistic(lasts ? lasts : means, at));
      scale.broadcast(at, panel.parameter(weights, at, 1) / panel.statistic(stdevs, at));
    });
    add_up_and_write<dy_and_dy_centered, direct_gradient>(panel, dy_sums, panel.input, panel.grad,
                                                          panel.valid, center, scale);
    // A masked step still receives the bias.
    if constexpr (Panel::kMasked) add_up<itself>(sum, panel.grad);
    panel.for_each_series([&](auto at) {
      const Vec sum_dy = dy_sums.get(at, 0), sum_dy_centered = dy_sums.get(at, 1);
      const Vec dweight = sum_dy_centered / panel.statistic(stdevs, at);
      const Vec dbias = Panel::kMasked ? sum.get(at) : sum_dy;
      daffine.add(panel, at, dweight, dbias);
      dcenter.set(at, -sum_dy * scale.get(at));
      dstdev.set(at, panel.statistic(dstdevs, at) - dweight * scale.get(at));
    });
  }

  void through_mean_and_stdev() {
    count_valid(panel, sum, count);
    panel.for_each_series([&](auto at) { mean.broadcast(at, panel.statistic(means, at)); });
    add_up<deviation>(sum, InCache{panel.input}, panel.valid, mean);
    panel.for_each_series([&](auto at) {
      const Vec n = count.get(at), stdev = panel.statistic(stdevs, at);
      const Vec residue = sum.get(at) / n;  // It would be 0, had the mean not been rounded.
      const Vec through_center = lasts ? Vec{} : dcenter.get(at);
      const Vec dmean = panel.statistic(dmeans, at) + through_center;
      const Vec of_deviation = (dstdev.get(at) - through_center * residue / stdev) / stdev / n;
      slope.broadcast(at, of_deviation);
      constant.broadcast(at, dmean / n - residue * of_deviation);
    });
    write_output<whole_gradient>(panel, InCache{panel.output}, InCache{panel.input}, panel.valid,
                                 mean, slope, constant);
  }

  void through_last() {
    for (int64_t i = 0; i < panel.series; ++i) {
      const int64_t element = panel.last_valid(i);
      const float dlast = dlasts ? panel.statistics_pointer(dlasts)[i] : 0;
      if (element >= 0) panel.output[element] += dcenter.values[i] + dlast;
    }
  }
};

// dy = dout * (stdev / (weight + guard)).
template <typename Panel>
struct DenormalizeGradient {
  const Panel& panel;
  In stdevs, weights, biases;
  float guard;            // Against a weight of 0.
  Out dcenters, dstdevs;  // Both may be None.
  const AffineGradients& daffine;

  PerSeries<Panel> bias{panel}, scale{panel};
  SeriesSums<Panel, 2> dout_sums{panel};

  void run() {
    panel.for_each_series([&](auto at) {
      bias.broadcast(at, panel.parameter(biases, at, 0));
      scale.broadcast(at, panel.statistic(stdevs, at) / (panel.parameter(weights, at, 1) + guard));
    });
    add_up_and_write<dy_and_dy_centered, direct_gradient>(panel, dout_sums, panel.input, panel.grad,
                                                          panel.valid, bias, scale);
    panel.for_each_series([&](auto at) {
      const Vec dcenter = dout_sums.get(at, 0), sum_dout_centered = dout_sums.get(at, 1);
      const Vec dstdev = sum_dout_centered / (panel.parameter(weights, at, 1) + guard);
      const Vec dweight = -dstdev * scale.get(at), dbias = -dcenter * scale.get(at);
      daffine.add(panel, at, dweight, dbias);
      if (!dcenters) return;
      at.store(panel.statistics_pointer(dcenters), dcenter);
      at.store(panel.statistics_pointer(dstdevs), dstdev);
    });
  }
};

}  // namespace

void revin_norm_backward(In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,
                         In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias) {
  const AffineGradients daffine(x);
  const PanelTensors tensors{x, dy, mask, dx, /*rereads_output=*/attached};
  for_each_masked_panel<NormalizeGradient>(daffine.split, tensors, weight, mean, stdev, last, dmean,
                                           dstdev, dlast, attached, daffine);
  daffine.write(dweight, dbias);
}

void revin_denorm_backward(In y, In stdev, In weight, In bias, In dout, double eps, Out dy,
                           Out dcenter, Out dstdev, Out dweight, Out dbias) {
  const float guard = weight ? eps * eps : 0;
  const AffineGradients daffine(y);
  for_each_panel<DenormalizeGradient>(daffine.split, {y, dout, /*mask=*/{}, dy}, stdev, weight,
                                      bias, guard, dcenter, dstdev, daffine);
  daffine.write(dweight, dbias);
}

}  // namespace tsfast::TSFAST_ISA
