// One thread's arithmetic on a panel, in either layout.
#pragma once

#include "common/primitives.h"
#include "cpu/revin/contiguous.h"
#include "cpu/revin/interleaved.h"

namespace tsfast::TSFAST_ISA {

template <typename Body>
TSFAST_INLINE void with_panels(In x, Body body) {
  SeriesPanels::suit(x) ? body(SeriesPanels(x)) : body(InterleavedPanels(x));
}

struct NoMask {
  template <typename Span>
  TSFAST_INLINE Vec only(Span, Vec value) const {
    return value;
  }
  TSFAST_INLINE bool holds(int64_t) const { return true; }
};

struct Mask {
  const float* flags;
  template <typename Span>
  TSFAST_INLINE Vec only(Span at, Vec value) const {
    return only_where(at.load(flags) != 0, value);
  }
  TSFAST_INLINE bool holds(int64_t element) const { return flags[element] != 0; }
};

template <typename Body>
TSFAST_INLINE void with_mask(const float* flags, Body body) {
  flags ? body(Mask{flags}) : body(NoMask{});
}

// The callers set center, scale and shift with `panels.spread`.
template <typename Layout>
struct Workspace {
  Layout panels;
  bool streaming;
  StagedRegion x{panels.capacity()}, mask{panels.capacity()};
  StagedRegion grad{panels.capacity()}, out{panels.capacity()};
  PerVariable center{panels}, better_center{panels}, scale{panels}, shift{panels}, count{panels};
  typename Layout::template Sums<1> one{panels};
  typename Layout::template Sums<2> two{panels};

  Workspace(const Layout& layout, bool streams) : panels(layout), streaming(streams) {}
  ~Workspace() { finish_streaming(); }

  template <typename Body>
  TSFAST_INLINE void for_each_variable(Body body) const {
    for_each_vector(panels.variables, body);
  }

  // The panel's part of an optional weight or bias.
  template <typename Span>
  TSFAST_INLINE Vec parameter(In tensor, Span at, float otherwise) const {
    if (!tensor) return splat(otherwise);
    return tensor.size[0] == 1 ? splat(*tensor.as()) : at.load(tensor.as() + panels.first_variable);
  }

  // And of a tensor with a value for each series. A missing one is 0.
  float* of_series(In tensor) const { return tensor.as() + panels.first_series; }
  template <typename Span>
  TSFAST_INLINE Vec statistic(In tensor, Span at) const {
    return tensor ? at.load(of_series(tensor)) : Vec{};
  }

  // The number of valid steps, but at least 1.
  void count_valid(NoMask) {
    for_each_variable([&](auto at) { store(count + at.offset, splat(panels.length)); });
  }
  void count_valid(Mask valid) {
    total(valid.flags, NoMask{});
    for_each_variable([&](auto at) { store(count + at.offset, at_least(one.get(0, at), 1)); });
  }

  // -1 if there is none.
  template <typename Valid>
  int64_t last_valid(Valid valid, int64_t variable) const {
    int64_t step = panels.length - 1;
    while (step >= 0 && !valid.holds(panels.element(step, variable))) --step;
    return step < 0 ? -1 : panels.element(step, variable);
  }

  // one = the sum of the valid values.
  template <typename Valid>
  void total(const float* values, Valid valid) {
    const auto add = [=](auto at, Vec* sums)
                         TSFAST_LAMBDA { sums[0] += valid.only(at, at.load(values)); };
    one.sweep([=](auto) TSFAST_LAMBDA { return add; }, [](int64_t) {}, values);
  }

  // one = the sum of their deviations from `center`.
  template <typename Valid>
  void total_deviation(const float* values, Valid valid) {
    const auto column = [&](auto lanes) TSFAST_LAMBDA {
      return [=, middle = lanes.of(center)](auto at, Vec* sums)
                 TSFAST_LAMBDA { sums[0] += valid.only(at, at.load(values) - middle); };
    };
    one.sweep(column, [](int64_t) {});
  }

  // A center's leading 12 bits. Where the values have few bits, as integers and half dtypes do, its
  // lower ones would round the same way in every deviation and every sum, and bias the mean.
  static TSFAST_INLINE Vec shortened(Vec center) { return (Vec)((Bits)center & 0xFFFFF000); }

  void guess_center(const float* values, NoMask) {
    const float share = 1.0f / one.sample(values);
    panels.spread(center, [&](auto at) { return shortened(one.get(0, at) * share); });
  }
  void guess_center(const float* values, Mask valid) {
    total(values, valid);
    panels.spread(center, [&](auto at) { return shortened(one.get(0, at) / at.load(count)); });
  }

  // The statistics, from the deviations about `center`. Returns whether that was within one
  // standard deviation of the mean: any farther, and cancellation costs the variance digits.
  // `better_center` moves only the variables that were not.
  template <typename Valid>
  bool statistics(const float* values, Valid valid, float eps, float* mean, float* stdev) {
    const auto column = [&](auto lanes) TSFAST_LAMBDA {
      return [=, middle = lanes.of(center)](auto at, Vec* sums) TSFAST_LAMBDA {
        const Vec deviation = valid.only(at, at.load(values) - middle);
        sums[0] += deviation;
        sums[1] += deviation * deviation;
      };
    };
    two.sweep(column, [](int64_t) {}, values);
    Ints any_far{};
    for_each_variable([&](auto at) {
      const Vec steps = load(count + at.offset), middle = load(center + at.offset);
      const Vec offset = two.get(0, at) / steps;
      const Vec variance = at_least(two.get(1, at) / steps - offset * offset, 0);
      store(mean + at.offset, middle + offset);
      store(stdev + at.offset, sqrt(variance + eps));
      const Ints near = (offset * offset <= variance) & (variance < __builtin_inff());
      store(better_center + at.offset, near ? middle : middle + offset);
      any_far |= at.active() & ~near;
    });
    return all(~any_far);
  }

  template <typename Column>
  TSFAST_INLINE auto writer(float* result, bool streams, Column column) const {
    return typename Layout::template Writer<Column>(panels, result, streams, column);
  }

  // result = (value - center) * scale + shift.
  template <typename Valid>
  void transform(const float* values, Valid valid, float* result) {
    const float *centers = center, *scales = scale, *shifts = shift;
    writer(result, streaming, [=](auto lanes) TSFAST_LAMBDA {
      const Vec middle = lanes.of(centers), factor = lanes.of(scales), offset = lanes.of(shifts);
      return [=](auto at) TSFAST_LAMBDA {
        return valid.only(at, (at.load(values) - middle) * factor) + offset;
      };
    }).finish(values);
  }

  // The way back through `transform`: result = grad * scale, if it is wanted, and
  // two = the sums of grad and of grad * (value - center).
  template <typename Valid>
  void transform_gradient(const float* values, const float* grads, Valid valid, float* result) {
    const auto column = [&](auto lanes) TSFAST_LAMBDA {
      return [=, middle = lanes.of(center)](auto at, Vec* sums) TSFAST_LAMBDA {
        const Vec g = at.load(grads);
        sums[0] += valid.only(at, g);
        sums[1] += valid.only(at, g * (at.load(values) - middle));
      };
    };
    if (!result) return two.sweep(column, [](int64_t) {}, values, grads);
    const float* scales = scale;
    auto scaled = writer(result, streaming, [=](auto lanes) TSFAST_LAMBDA {
      return [=, factor = lanes.of(scales)](auto at)
                 TSFAST_LAMBDA { return valid.only(at, at.load(grads) * factor); };
    });
    two.sweep(column, [&](int64_t end) TSFAST_LAMBDA { scaled.advance(end, values, grads); });
    scaled.finish();
  }

  // result += (value - center) * scale + shift, at the valid places.
  template <typename Valid>
  void add_transform(const float* values, Valid valid, float* result) {
    const float *centers = center, *scales = scale, *shifts = shift;
    writer(result, false, [=](auto lanes) TSFAST_LAMBDA {
      const Vec middle = lanes.of(centers), factor = lanes.of(scales), offset = lanes.of(shifts);
      return [=](auto at) TSFAST_LAMBDA {
        return at.load(result) + valid.only(at, (at.load(values) - middle) * factor + offset);
      };
    }).finish();
  }
};

}  // namespace tsfast::TSFAST_ISA
