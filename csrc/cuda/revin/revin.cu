// RevIN. A series never leaves its block, so the passes after the first read it from cache.
#include "cuda/common/series.cuh"

namespace tsfast::gpu {
namespace {

// The number of a series' valid steps, and the end of the last one.
struct ValidSteps {
  int64_t count, end;

  TSFAST_DEVICE float divisor() const { return max64(count, 1); }

  TSFAST_DEVICE ValidSteps operator+(const ValidSteps& other) const {
    return {count + other.count, max64(end, other.end)};
  }
};

template <bool kMasked>
TSFAST_DEVICE ValidSteps count_valid(const Series& series, const Strided& mask, int64_t length,
                                     TeamReduction<ValidSteps>& shared) {
  if constexpr (!kMasked) return {length, length};
  ValidSteps steps{};
  series.for_each([&, flags = series.cursor(mask)](int64_t first, int count) mutable {
    const auto valid = flags.valid<true>(count);
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      if (valid[i]) ++steps.count, steps.end = series.step(first, i) + 1;
    }
  });
  return series.total(steps, shared);
}

template <bool kMasked>
struct Normalize {
  SeriesLayout layout;
  Strided x, mask, y;
  const float *weight, *bias;
  float eps;
  float *means, *stdevs, *lasts;

  struct Shared {
    TeamReduction<ValidSteps> steps;
    TeamReduction<float> total;
    TeamReduction<Floats<2>> deviations;
  };

  // Calls visit(count, values, valid) for each four of the thread's steps.
  template <typename Visit>
  TSFAST_DEVICE void read_quads(const Series& series, Visit visit) const {
    Cursor values = series.cursor(x), flags = series.cursor(mask);
    series.for_each(
        [&](int64_t, int count) { visit(count, values.load(count), flags.valid<kMasked>(count)); });
  }

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const ValidSteps steps = count_valid<kMasked>(series, mask, layout.length, shared.steps);
    const float divisor = steps.divisor();
    float total = 0;
    read_quads(series, [&](int, const Quad& values, const Four<bool>& valid) {
      total += sum(each([&](int i) { return !kMasked || valid[i] ? values[i] : 0; }));
    });
    const float rough_mean = series.total(total, shared.total) / divisor;

    // The deviations' own mean recovers what the first sum lost to rounding, if the mean is large.
    Floats<2> deviations{};
    read_quads(series, [&](int, const Quad& values, const Four<bool>& valid) {
      const Quad gap = each([&](int i) { return valid[i] ? values[i] - rough_mean : 0; });
      deviations[0] += sum(gap);
      deviations[1] += sum(each([&](int i) { return gap[i] * gap[i]; }));
    });
    deviations = series.total(deviations, shared.deviations);
    const float correction = deviations[0] / divisor;
    const float variance = deviations[1] / divisor - correction * correction;
    const float mean = rough_mean + correction;
    const float stdev = sqrtf((variance < 0 ? 0 : variance) + eps);  // fmaxf would hide a NaN.

    float center = mean;
    if (lasts) {
      center = Cursor(x, series.offset(x, series.sample, steps.end - 1)).load(steps.end > 0)[0];
    }
    if (series.is_leader) {
      means[series.index] = mean;
      stdevs[series.index] = stdev;
      if (lasts) lasts[series.index] = center;
    }
    if (!y) return;

    const float scale = value_or(weight, series.variable, 1) / stdev;
    const float shift = value_or(bias, series.variable, 0);
    Cursor out = series.cursor(y);
    read_quads(series, [&](int count, const Quad& values, const Four<bool>& valid) {
      out.store(count, each([&](int i) {
                  return !kMasked || valid[i] ? (values[i] - center) * scale + shift : shift;
                }));
    });
  }
};

template <bool kMasked>
struct NormalizeGradient {
  static constexpr int kResident = 4;

  SeriesLayout layout;
  Strided x, mask, dy, dx;
  const float *weight, *means, *stdevs, *lasts, *dmeans, *dstdevs, *dlasts;
  bool attached;
  Partials daffine;  // A row for each sample.

  enum { kAll, kValid, kWeighted, kDeviation, kSums };

  struct Shared {
    TeamReduction<ValidSteps> steps;
    TeamReduction<Floats<kSums>> sums;
  };

  // Calls visit(first, count, values, grad, valid) for each four of the thread's steps.
  template <typename Visit>
  TSFAST_DEVICE void read_quads(const Series& series, Visit visit) const {
    Cursor values = series.cursor(x), grads = series.cursor(dy), flags = series.cursor(mask);
    series.for_each([&](int64_t first, int count) {
      visit(first, count, values.load(count), grads.load(count), flags.valid<kMasked>(count));
    });
  }

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const float mean = means[series.index], stdev = stdevs[series.index];
    const float center = value_or(lasts, series.index, mean);
    const float scale = value_or(weight, series.variable, 1) / stdev;
    const bool needs_sums = attached || lasts;  // Else the first pass writes dx.
    Cursor out = series.cursor(dx);
    Floats<kSums> sums{};
    read_quads(series, [&](int64_t, int count, Quad values, Quad grad, Four<bool> valid) {
      sums[kAll] += sum(grad);  // A masked step still receives the bias.
      sums[kWeighted] +=
          sum(each([&](int i) { return valid[i] ? grad[i] * (values[i] - center) : 0; }));
      if (needs_sums) {
        sums[kValid] += sum(each([&](int i) { return valid[i] ? grad[i] : 0; }));
        sums[kDeviation] += sum(each([&](int i) { return valid[i] ? values[i] - mean : 0; }));
      } else if (dx) {
        out.store(count, each([&](int i) { return valid[i] ? grad[i] * scale : 0; }));
      }
    });
    sums = series.total(sums, shared.sums);
    const float dweight = sums[kWeighted] / stdev;
    if (series.is_leader) {
      daffine.first(series.sample)[series.variable] = dweight;
      daffine.second(series.sample)[series.variable] = sums[kAll];
    }
    if (!dx || !needs_sums) return;

    const ValidSteps steps = count_valid<kMasked>(series, mask, layout.length, shared.steps);
    const float dcenter = -sums[kValid] * scale;
    const float dmean = value_or(dmeans, series.index, 0) + (lasts ? 0 : dcenter);
    const float dlast = value_or(dlasts, series.index, 0) + dcenter;
    const float residue = sums[kDeviation] / steps.divisor();  // Of the mean's rounding.
    const float excess = lasts ? 0 : dcenter * residue / stdev;
    const float dstdev = value_or(dstdevs, series.index, 0) - dweight * scale - excess;
    const float slope = dstdev / stdev / steps.divisor(), constant = dmean / steps.divisor();
    read_quads(series, [&](int64_t first, int count, Quad values, Quad grad, Four<bool> valid) {
      out.store(count, each([&](int i) {
                  float result = grad[i] * scale;
                  if (attached) result += (values[i] - mean - residue) * slope + constant;
                  if (lasts && series.step(first, i) + 1 == steps.end) result += dlast;
                  return valid[i] ? result : 0;
                }));
    });
  }
};

// The affine step that denormalising undoes.
struct Affine {
  const float *weight, *bias;
  float guard;

  Affine(In weight, In bias, double eps) : weight(weight.as()), bias(bias.as()), guard(eps * eps) {}

  TSFAST_DEVICE float divisor(int64_t variable) const {
    return weight ? weight[variable] + guard : 1;
  }
  TSFAST_DEVICE float shift(int64_t variable) const { return value_or(bias, variable, 0); }
};

struct Denormalize {
  SeriesLayout layout;
  Strided y, out;
  Affine affine;
  const float *centers, *stdevs;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const Series series(layout, block);
    const float scale = stdevs[series.index] / affine.divisor(series.variable);
    const float shift = affine.shift(series.variable), center = centers[series.index];
    Cursor from = series.cursor(y), to = series.cursor(out);
    series.for_each([&](int64_t, int count) {
      const Quad values = from.load(count);
      to.store(count, each([&](int i) { return (values[i] - shift) * scale + center; }));
    });
  }
};

struct DenormalizeGradient {
  SeriesLayout layout;
  Strided y, dout, dy;
  Affine affine;
  const float* stdevs;
  float *dcenters, *dstdevs;  // Both may be null.
  Partials daffine;           // A row for each sample.

  using Shared = TeamReduction<Floats<2>>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const float divisor = affine.divisor(series.variable), shift = affine.shift(series.variable);
    const float scale = stdevs[series.index] / divisor;
    Floats<2> sums{};
    Cursor from = series.cursor(y), grads = series.cursor(dout), to = series.cursor(dy);
    series.for_each([&](int64_t, int count) {
      const Quad values = from.load(count), grad = grads.load(count);
      sums[0] += sum(grad);
      sums[1] += sum(each([&](int i) { return i < count ? grad[i] * (values[i] - shift) : 0; }));
      to.store(count, each([&](int i) { return grad[i] * scale; }));
    });
    sums = series.total(sums, shared);
    if (!series.is_leader) return;
    const float dcenter = sums[0], dstdev = sums[1] / divisor;
    if (dcenters) dcenters[series.index] = dcenter, dstdevs[series.index] = dstdev;
    daffine.first(series.sample)[series.variable] = -dstdev * scale;
    daffine.second(series.sample)[series.variable] = -dcenter * scale;
  }
};

}  // namespace

void revin_norm_forward(In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev,
                        Out last) {
  const SeriesLayout layout(x);
  with_mask(mask, [&](auto masked) {
    launch(layout.blocks(),
           Normalize<decltype(masked)::value>{
               layout, layout.strided(x), layout.strided(mask), layout.strided(y), weight.as(),
               bias.as(), static_cast<float>(eps), mean.as(), stdev.as(), last.as()});
  });
}

void revin_norm_backward(In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,
                         In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias) {
  const SeriesLayout layout(x);
  const Partials daffine(x.size[0], dweight, dbias);
  with_mask(mask, [&](auto masked) {
    launch(layout.blocks(), NormalizeGradient<decltype(masked)::value>{
                                layout, layout.strided(x), layout.strided(mask), layout.strided(dy),
                                layout.strided(dx), weight.as(), mean.as(), stdev.as(), last.as(),
                                dmean.as(), dstdev.as(), dlast.as(), attached, daffine});
  });
  daffine.finish();
}

void revin_denorm_forward(In y, In center, In stdev, In weight, In bias, double eps, Out out) {
  const SeriesLayout layout(y);
  launch(layout.blocks(), Denormalize{layout, layout.strided(y), layout.strided(out),
                                      Affine(weight, bias, eps), center.as(), stdev.as()});
}

void revin_denorm_backward(In y, In stdev, In weight, In bias, In dout, double eps, Out dy,
                           Out dcenter, Out dstdev, Out dweight, Out dbias) {
  const SeriesLayout layout(y);
  const Partials daffine(y.size[0], dweight, dbias);
  launch(layout.blocks(), DenormalizeGradient{layout, layout.strided(y), layout.strided(dout),
                                              layout.strided(dy), Affine(weight, bias, eps),
                                              stdev.as(), dcenter.as(), dstdev.as(), daffine});
  daffine.finish();
}

}  // namespace tsfast::gpu
