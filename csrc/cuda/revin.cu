// RevIN. A series never leaves its block, so the passes after the first read it from cache.
#include "cuda/series.cuh"

namespace tsfast::gpu {
namespace {

// Sums over a series, with the number of its valid steps and the end of the last one.
template <int N>
struct Survey {
  int64_t count, end;
  Sums<N> sums;

  TSFAST_DEVICE void note(const Place& at, const Flags& valid) {
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      if (valid[i]) ++count, end = at.inner + i * at.spacing + 1;
    }
  }

  TSFAST_DEVICE float divisor() const { return most(count, 1); }

  TSFAST_DEVICE Survey operator+(const Survey& other) const {
    return {count + other.count, most(end, other.end), sums + other.sums};
  }
};

struct Normalize {
  SeriesLayout layout;
  Tensor x, mask, y;
  const float *weight, *bias;
  float eps;
  float *means, *stdevs, *lasts;

  struct Shared {
    BlockReduction<Survey<1>, kLanes> survey;
    BlockReduction<Sums<2>, kLanes> deviations;
  };

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    Survey<1> survey{};
    series.for_each([&](const Place& at) {
      const Quad values = load(x, at);
      const Flags valid = load_valid(mask, at);
      survey.note(at, valid);
      survey.sums[0] += sum(each([&](int i) { return valid[i] ? values[i] : 0; }));
    });
    survey = series.total(survey, shared.survey);
    const float rough_mean = survey.sums[0] / survey.divisor();

    // The deviations' own mean recovers what the first sum lost under a large level.
    Sums<2> deviations{};
    series.for_each([&](const Place& at) {
      const Quad values = load(x, at);
      const Flags valid = load_valid(mask, at);
      const Quad gap = each([&](int i) { return valid[i] ? values[i] - rough_mean : 0; });
      deviations[0] += sum(gap);
      deviations[1] += sum(each([&](int i) { return gap[i] * gap[i]; }));
    });
    deviations = series.total(deviations, shared.deviations);
    const float correction = deviations[0] / survey.divisor();
    const float variance = deviations[1] / survey.divisor() - correction * correction;
    const float mean = rough_mean + correction;
    const float stdev = sqrtf((variance < 0 ? 0 : variance) + eps);  // fmaxf would hide a NaN.

    float center = mean;
    if (lasts) {
      const int64_t last = offset_of(x, series.sample, series.variable, survey.end - 1);
      center = survey.count ? load_one(x, last) : 0;
    }
    if (series.leads) {
      means[series.index] = mean;
      stdevs[series.index] = stdev;
      if (lasts) lasts[series.index] = center;
    }
    if (!y) return;

    const float scale = value_or(weight, series.variable, 1) / stdev;
    const float shift = value_or(bias, series.variable, 0);
    series.for_each([&](const Place& at) {
      const Quad values = load(x, at);
      const Flags valid = load_valid(mask, at);
      store(y, at,
            each([&](int i) { return valid[i] ? (values[i] - center) * scale + shift : shift; }));
    });
  }
};

struct NormalizeGradient {
  SeriesLayout layout;
  Tensor x, mask, dy, dx;
  const float *weight, *means, *stdevs, *lasts, *dmeans, *dstdevs, *dlasts;
  bool attached;
  Partials daffine;  // A row for each sample.

  enum { kAll, kValid, kWeighted, kDeviation, kSums };
  using Shared = BlockReduction<Survey<kSums>, kLanes>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const float mean = means[series.index], stdev = stdevs[series.index];
    const float center = value_or(lasts, series.index, mean);
    Survey<kSums> survey{};
    series.for_each([&](const Place& at) {
      const Quad values = load(x, at), grad = load(dy, at);
      const Flags valid = load_valid(mask, at);
      survey.note(at, valid);
      survey.sums[kAll] += sum(grad);  // A masked place still receives the bias.
      survey.sums[kValid] += sum(each([&](int i) { return valid[i] ? grad[i] : 0; }));
      survey.sums[kWeighted] +=
          sum(each([&](int i) { return valid[i] ? grad[i] * (values[i] - center) : 0; }));
      survey.sums[kDeviation] += sum(each([&](int i) { return valid[i] ? values[i] - mean : 0; }));
    });
    survey = series.total(survey, shared);
    const float dweight = survey.sums[kWeighted] / stdev;
    if (series.leads) {
      daffine.first(series.sample)[series.variable] = dweight;
      daffine.second(series.sample)[series.variable] = survey.sums[kAll];
    }
    if (!dx) return;

    const float scale = value_or(weight, series.variable, 1) / stdev;
    const float dcenter = -survey.sums[kValid] * scale;
    const float dmean = value_or(dmeans, series.index, 0) + (lasts ? 0 : dcenter);
    const float dlast = value_or(dlasts, series.index, 0) + dcenter;
    const float residue = survey.sums[kDeviation] / survey.divisor();  // Of the mean's rounding.
    const float excess = lasts ? 0 : dcenter * residue / stdev;
    const float dstdev = value_or(dstdevs, series.index, 0) - dweight * scale - excess;
    const float slope = dstdev / stdev / survey.divisor(), level = dmean / survey.divisor();
    series.for_each([&](const Place& at) {
      const Quad values = attached ? load(x, at) : Quad{}, grad = load(dy, at);
      const Flags valid = load_valid(mask, at);
      store(dx, at, each([&](int i) {
              float result = grad[i] * scale;
              if (attached) result += (values[i] - mean - residue) * slope + level;
              if (lasts && at.inner + i * at.spacing + 1 == survey.end) result += dlast;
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
  Tensor y, out;
  Affine affine;
  const float *centers, *stdevs;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const Series series(layout, block);
    const float scale = stdevs[series.index] / affine.divisor(series.variable);
    const float shift = affine.shift(series.variable), center = centers[series.index];
    series.for_each([&](const Place& at) {
      const Quad values = load(y, at);
      store(out, at, each([&](int i) { return (values[i] - shift) * scale + center; }));
    });
  }
};

struct DenormalizeGradient {
  SeriesLayout layout;
  Tensor y, dout, dy;
  Affine affine;
  const float* stdevs;
  float *dcenters, *dstdevs;
  Partials daffine;  // A row for each sample.

  using Shared = BlockReduction<Sums<2>, kLanes>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const float divisor = affine.divisor(series.variable), shift = affine.shift(series.variable);
    const float scale = stdevs[series.index] / divisor;
    Sums<2> sums{};
    series.for_each([&](const Place& at) {
      const Quad values = load(y, at), grad = load(dout, at);
      sums[0] += sum(grad);
      sums[1] += sum(each([&](int i) { return i < at.count ? grad[i] * (values[i] - shift) : 0; }));
      store(dy, at, each([&](int i) { return grad[i] * scale; }));
    });
    sums = series.total(sums, shared);
    if (!series.leads) return;
    const float dcenter = sums[0], dstdev = sums[1] / divisor;
    dcenters[series.index] = dcenter;
    dstdevs[series.index] = dstdev;
    daffine.first(series.sample)[series.variable] = -dstdev * scale;
    daffine.second(series.sample)[series.variable] = -dcenter * scale;
  }
};

}  // namespace

void revin_norm_forward(In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev,
                        Out last) {
  const SeriesLayout layout(x);
  launch(layout.blocks(),
         Normalize{layout, by_series(x), by_series(mask), by_series(y), weight.as(), bias.as(),
                   static_cast<float>(eps), mean.as(), stdev.as(), last.as()});
}

void revin_norm_backward(In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,
                         In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias) {
  const SeriesLayout layout(x);
  const Partials daffine(x.size[0], dweight, dbias);
  launch(layout.blocks(),
         NormalizeGradient{layout, by_series(x), by_series(mask), by_series(dy), by_series(dx),
                           weight.as(), mean.as(), stdev.as(), last.as(), dmean.as(), dstdev.as(),
                           dlast.as(), attached, daffine});
  daffine.finish();
}

void revin_denorm_forward(In y, In center, In stdev, In weight, In bias, double eps, Out out) {
  const SeriesLayout layout(y);
  launch(layout.blocks(), Denormalize{layout, by_series(y), by_series(out),
                                      Affine(weight, bias, eps), center.as(), stdev.as()});
}

void revin_denorm_backward(In y, In stdev, In weight, In bias, In dout, double eps, Out dy,
                           Out dcenter, Out dstdev, Out dweight, Out dbias) {
  const SeriesLayout layout(y);
  const Partials daffine(y.size[0], dweight, dbias);
  launch(layout.blocks(), DenormalizeGradient{layout, by_series(y), by_series(dout), by_series(dy),
                                              Affine(weight, bias, eps), stdev.as(), dcenter.as(),
                                              dstdev.as(), daffine});
  daffine.finish();
}

}  // namespace tsfast::gpu
