// RevIN. A panel stays in cache between its statistics and its transform, so memory is read once.
#include "common/primitives.h"
#include "cpu/kernels/panel.h"

namespace tsfast::TSFAST_ISA {
namespace {

struct NoMask {
  template <typename Place>
  TSFAST_INLINE Vec only(Place, Vec value) const {
    return value;
  }
  TSFAST_INLINE bool holds(int64_t) const { return true; }
};

struct Mask {
  const float* flags;
  template <typename Place>
  TSFAST_INLINE Vec only(Place at, Vec value) const {
    return only_where(at.get(flags) != 0, value);
  }
  TSFAST_INLINE bool holds(int64_t element) const { return flags[element] != 0; }
};

template <typename Body>
TSFAST_INLINE void with_mask(const float* flags, Body body) {
  flags ? body(Mask{flags}) : body(NoMask{});
}

// The values of an optional tensor, from element `first` on.
template <typename Place>
TSFAST_INLINE Vec get_or(In tensor, int64_t first, Place at, float otherwise) {
  return tensor ? at.get(tensor.as() + first) : splat(otherwise);
}

// A center's leading 12 bits. Where the values have few bits, as integers and half dtypes do, its
// lower ones would round the same way in every deviation and every sum, and bias the mean.
TSFAST_INLINE Vec shortened(Vec center) { return (Vec)((Bits)center & 0xFFFFF000); }

// One thread's panel arithmetic. The callers set center, scale and shift with `spread`.
struct Workspace {
  const Panels& panels;
  bool streaming;
  Stage x{panels.size}, mask{panels.size}, grad{panels.size}, out{panels.size};
  PerVariable center{panels}, better_center{panels}, scale{panels}, shift{panels}, count{panels};
  Sums<1> one{panels};
  Sums<2> two{panels};

  ~Workspace() { finish_streaming(); }

  // The number of valid steps, but at least 1.
  void count_valid(NoMask) {
    for_each_vector(panels.variables, [&](auto at) { at.set(count, splat(panels.length)); });
  }
  void count_valid(Mask valid) {
    total(valid.flags, NoMask{});
    for_each_vector(panels.variables, [&](auto at) { at.set(count, at_least(one.get(0, at), 1)); });
  }

  // -1 if there is none.
  template <typename Valid>
  int64_t last_valid(Valid valid, int64_t variable) const {
    int64_t element = panels.size - panels.variables + variable;
    while (element >= 0 && !valid.holds(element)) element -= panels.variables;
    return larger(element, -1);
  }

  // one = the sum of the valid values.
  template <typename Valid>
  void total(const float* values, Valid valid) {
    one.sweep(
        [=](int64_t) TSFAST_LAMBDA {
          return [=](auto at, Vec* sums)
                     TSFAST_LAMBDA { sums[0] += valid.only(at, at.get(values)); };
        },
        values);
  }

  void guess_center(const float* values, NoMask) {
    const float steps = one.sample(values);
    spread(panels, center, [&](auto at) { return shortened(one.get(0, at) / steps); });
  }
  void guess_center(const float* values, Mask valid) {
    total(values, valid);
    spread(panels, center, [&](auto at) { return shortened(one.get(0, at) / at.get(count)); });
  }

  // The statistics, from the deviations about `center`. Returns whether that was within one
  // standard deviation of the mean: any farther, and cancellation costs the variance digits.
  // `better_center` moves only the variables that were not.
  template <typename Valid>
  bool statistics(const float* values, Valid valid, float eps, float* mean, float* stdev) {
    two.sweep(
        [&](int64_t j) TSFAST_LAMBDA {
          return [=, middle = load(center + j)](auto at, Vec* sums) TSFAST_LAMBDA {
            const Vec deviation = valid.only(at, at.get(values) - middle);
            sums[0] += deviation;
            sums[1] += deviation * deviation;
          };
        },
        values);
    Ints any_far{};
    for_each_vector(panels.variables, [&](auto at) {
      const Vec steps = at.get(count), offset = two.get(0, at) / steps;
      const Vec variance = at_least(two.get(1, at) / steps - offset * offset, 0);
      at.set(mean, at.get(center) + offset);
      at.set(stdev, sqrt(variance + eps));
      const Ints near = (offset * offset <= variance) & (variance < __builtin_inff());
      at.set(better_center, near ? at.get(center) : at.get(center) + offset);
      any_far |= at.inside() & ~near;
    });
    return all(~any_far);
  }

  // What rounding took off the means in `center`. Unless one dwarfs its spread, that counts as 0.
  template <typename Valid>
  void find_residue(const float* values, Valid valid, const float* stdev, float* residue) {
    constexpr float kStdevs = 32;
    Ints matters{};
    for_each_vector(panels.variables, [&](auto at) {
      const Vec ratio = at.get(center) / at.get(stdev);
      matters |= at.inside() & (ratio * ratio > kStdevs * kStdevs);
      at.set(residue, Vec{});
    });
    if (all(~matters)) return;
    one.sweep([&](int64_t j) TSFAST_LAMBDA {
      return [=, middle = load(center + j)](auto at, Vec* sums)
                 TSFAST_LAMBDA { sums[0] += valid.only(at, at.get(values) - middle); };
    });
    for_each_vector(panels.variables,
                    [&](auto at) { at.set(residue, one.get(0, at) / at.get(count)); });
  }

  // result = (value - center) * scale + shift.
  template <typename Valid>
  void transform(const float* values, Valid valid, float* result) {
    const float *middle = center, *factor = scale, *offset = shift;
    const auto value = [=](auto at, int64_t j) TSFAST_LAMBDA {
      const Vec scaled = (at.get(values) - load(middle + j)) * load(factor + j);
      return valid.only(at, scaled) + load(offset + j);
    };
    Writer(panels, result, streaming, value).finish(values);
  }

  // The way back through `transform`: result = grad * scale, if it is wanted, and
  // two = the sums of grad and of grad * (value - center).
  template <typename Valid>
  void transform_gradient(const float* values, const float* grads, Valid valid, float* result) {
    const auto column = [&](int64_t j) TSFAST_LAMBDA {
      return [=, middle = load(center + j)](auto at, Vec* sums) TSFAST_LAMBDA {
        const Vec g = at.get(grads);
        sums[0] += valid.only(at, g);
        sums[1] += valid.only(at, g * (at.get(values) - middle));
      };
    };
    if (!result) return two.sweep(column, values, grads);
    const float* factor = scale;
    Writer writer(panels, result, streaming, [=](auto at, int64_t j) TSFAST_LAMBDA {
      return valid.only(at, at.get(grads) * load(factor + j));
    });
    two.sweep_and(column, [&](int64_t end) TSFAST_LAMBDA { writer.advance(end, values, grads); });
    writer.finish();
  }

  // result += (value - center) * scale + shift, at the valid places.
  template <typename Valid>
  void add_transform(const float* values, Valid valid, float* result) {
    const float *middle = center, *factor = scale, *offset = shift;
    const auto value = [=](auto at, int64_t j) TSFAST_LAMBDA {
      const Vec term = (at.get(values) - load(middle + j)) * load(factor + j) + load(offset + j);
      return at.get(result) + valid.only(at, term);
    };
    Writer(panels, result, false, value).finish();
  }
};

// The gradients of the weight and the bias, summed over the batch.
class AffineGradients {
 public:
  AffineGradients(const Split& split, int64_t variables)
      : variables_(variables), sums_(split, 2 * variables) {}

  template <typename Place>
  TSFAST_INLINE void add(int64_t chunk, Place at, Vec dweight, Vec dbias) const {
    double* sums = sums_.of(chunk) + at.offset;
    for (int lane = 0; lane < at.count; ++lane) {
      sums[lane] += dweight[lane];
      sums[variables_ + lane] += dbias[lane];
    }
  }

  void write(Out dweight, Out dbias) const {
    const double* total = sums_.total();
    for (int64_t variable = 0; variable < variables_; ++variable) {
      dweight.as()[variable] = total[variable];
      dbias.as()[variable] = total[variables_ + variable];
    }
  }

 private:
  int64_t variables_;
  Partials<double> sums_;
};

}  // namespace

void revin_norm_forward(In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev,
                        Out last) {
  const Panels panels(x);
  prefer_huge_pages(y);
  parallel(Split(panels.count, panels.size), [&](Share share) {
    Workspace w{panels, panels.streams(y)};
    share.for_each([&](int64_t panel, int64_t) {
      const int64_t variable = panels.first_variable(panel), series = panels.first_statistic(panel);
      const float* values = w.x.input(panels.of(x, panel));
      with_mask(w.mask.input(panels.of(mask, panel)), [&](auto valid) {
        w.count_valid(valid);
        w.guess_center(values, valid);
        float *means = mean.as() + series, *stdevs = stdev.as() + series;
        if (!w.statistics(values, valid, eps, means, stdevs)) {
          spread(panels, w.center, [&](auto at) { return at.get(w.better_center); });
          w.statistics(values, valid, eps, means, stdevs);
        }
        for (int64_t i = 0; last && i < panels.variables; ++i) {
          const int64_t element = w.last_valid(valid, i);
          last.as()[series + i] = element < 0 ? 0 : values[element];
        }
        if (!y) return;
        spread(panels, w.center,
               [&](auto at) { return at.get((last ? last : mean).as() + series); });
        spread(panels, w.scale,
               [&](auto at) { return get_or(weight, variable, at, 1) / at.get(stdevs); });
        spread(panels, w.shift, [&](auto at) { return get_or(bias, variable, at, 0); });
        w.transform(values, valid, w.out.output(panels.of(y, panel)));
        w.out.commit(panels.of(y, panel));
      });
    });
  });
}

void revin_norm_backward(In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,
                         In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias) {
  const Panels panels(x);
  const Split split(panels.count, panels.size, 2 * x.size[2]);
  const AffineGradients affine(split, x.size[2]);
  prefer_huge_pages(dx);
  parallel(split, [&](Share share) {
    Workspace w{panels, !attached && panels.streams(dx)};
    const PerVariable dcenter(panels), dspread(panels), residue(panels);
    share.for_each([&](int64_t panel, int64_t chunk) {
      const int64_t variable = panels.first_variable(panel), series = panels.first_statistic(panel);
      const float *values = w.x.input(panels.of(x, panel)), *stdevs = stdev.as() + series;
      const float* grads = w.grad.input(panels.of(dy, panel));
      float* result = w.out.output(panels.of(dx, panel));
      with_mask(w.mask.input(panels.of(mask, panel)), [&](auto valid) {
        spread(panels, w.center,
               [&](auto at) { return at.get((last ? last : mean).as() + series); });
        spread(panels, w.scale,
               [&](auto at) { return get_or(weight, variable, at, 1) / at.get(stdevs); });
        w.transform_gradient(values, grads, valid, result);
        if (mask) w.total(grads, NoMask{});  // A masked place still receives the bias.
        for_each_vector(panels.variables, [&](auto at) {
          const Vec plain = w.two.get(0, at), weighted = w.two.get(1, at) / at.get(stdevs);
          affine.add(chunk, at + variable, weighted, mask ? w.one.get(0, at) : plain);
          store(dcenter + at.offset, -plain * at.get(w.scale));
          store(dspread + at.offset, get_or(dstdev, series, at, 0) - weighted * at.get(w.scale));
        });
        if (!dx) return;
        if (attached) {
          w.count_valid(valid);
          spread(panels, w.center, [&](auto at) { return at.get(mean.as() + series); });
          w.find_residue(values, valid, stdevs, residue);
          const auto through_center = [&](auto at) { return last ? Vec{} : at.get(dcenter); };
          spread(panels, w.scale, [&](auto at) {
            const Vec excess = through_center(at) * at.get(residue) / at.get(stdevs);
            return (at.get(dspread) - excess) / at.get(stdevs) / at.get(w.count);
          });
          spread(panels, w.shift, [&](auto at) {
            const Vec through_mean = get_or(dmean, series, at, 0) + through_center(at);
            return through_mean / at.get(w.count) - at.get(residue) * at.get(w.scale);
          });
          w.add_transform(values, valid, result);
        }
        for (int64_t i = 0; last && i < panels.variables; ++i) {
          const int64_t element = w.last_valid(valid, i);
          if (element >= 0) result[element] += dcenter[i] + (dlast ? dlast.as()[series + i] : 0);
        }
        w.out.commit(panels.of(dx, panel));
      });
    });
  });
  affine.write(dweight, dbias);
}

void revin_denorm_forward(In y, In center, In stdev, In weight, In bias, double eps, Out out) {
  const Panels panels(y);
  const float guard = weight ? eps * eps : 0;
  prefer_huge_pages(out);
  parallel(Split(panels.count, panels.size), [&](Share share) {
    Workspace w{panels, panels.streams(out)};
    share.for_each([&](int64_t panel, int64_t) {
      const int64_t variable = panels.first_variable(panel), series = panels.first_statistic(panel);
      spread(panels, w.center, [&](auto at) { return get_or(bias, variable, at, 0); });
      spread(panels, w.scale, [&](auto at) {
        return at.get(stdev.as() + series) / (get_or(weight, variable, at, 1) + guard);
      });
      spread(panels, w.shift, [&](auto at) { return at.get(center.as() + series); });
      w.transform(w.x.input(panels.of(y, panel)), NoMask{}, w.out.output(panels.of(out, panel)));
      w.out.commit(panels.of(out, panel));
    });
  });
}

void revin_denorm_backward(In y, In stdev, In weight, In bias, In dout, double eps, Out dy,
                           Out dcenter, Out dstdev, Out dweight, Out dbias) {
  const Panels panels(y);
  const Split split(panels.count, panels.size, 2 * y.size[2]);
  const AffineGradients affine(split, y.size[2]);
  const float guard = weight ? eps * eps : 0;
  prefer_huge_pages(dy);
  parallel(split, [&](Share share) {
    Workspace w{panels, panels.streams(dy)};
    share.for_each([&](int64_t panel, int64_t chunk) {
      const int64_t variable = panels.first_variable(panel), series = panels.first_statistic(panel);
      const auto divisor = [&](auto at) { return get_or(weight, variable, at, 1) + guard; };
      spread(panels, w.center, [&](auto at) { return get_or(bias, variable, at, 0); });
      spread(panels, w.scale, [&](auto at) { return at.get(stdev.as() + series) / divisor(at); });
      w.transform_gradient(w.x.input(panels.of(y, panel)), w.grad.input(panels.of(dout, panel)),
                           NoMask{}, w.out.output(panels.of(dy, panel)));
      w.out.commit(panels.of(dy, panel));
      for_each_vector(panels.variables, [&](auto at) {
        const Vec plain = w.two.get(0, at), weighted = w.two.get(1, at) / divisor(at);
        at.set(dcenter.as() + series, plain);
        at.set(dstdev.as() + series, weighted);
        affine.add(chunk, at + variable, -weighted * at.get(w.scale), -plain * at.get(w.scale));
      });
    });
  });
  affine.write(dweight, dbias);
}

}  // namespace tsfast::TSFAST_ISA
