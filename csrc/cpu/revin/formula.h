// Lets a formula be a plain function of vectors, whatever the panel's layout. Its operands are:
//
//   const float*   an array like the panel, which is prefetched
//   InCache        such an array that an earlier pass has read
//   PerSeries      a value for each series, which was set with `broadcast`
//   Mask           which elements are valid. The formula gets them as Ints.
#pragma once

#include "cpu/common/parallel.h"
#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

struct InCache {
  const float* array;
};

// What a formula keeps of a PerSeries. Its own copy of the pointer stays in a register.
struct Coefficients {
  const float* values;
};

// A value for each series of a panel. A span `at` is one vector's worth of those series.
template <typename Panel>
struct PerSeries {
  const Panel& panel;
  const int64_t size = panel.broadcast_size + 2 * kLanes;
  alignas(64) float on_stack[16 * kLanes] = {};  // Allocating would take most of a small call.
  const Buffer<float> on_heap{size > 16 * kLanes ? size : 0, kZeroed};
  float* const values = on_heap ? static_cast<float*>(on_heap) : on_stack;

  template <typename Span>
  TSFAST_INLINE Vec get(Span at) const {
    return load(values + at.offset);
  }
  template <typename Span>
  TSFAST_INLINE void set(Span at, Vec value) const {
    store(values + at.offset, value);
  }
  // `set`, and also repeats the values in the pattern that a formula's operands need.
  template <typename Span>
  TSFAST_INLINE void broadcast(Span at, Vec value) const {
    panel.broadcast(values, at, value);
  }
  TSFAST_INLINE operator Coefficients() const { return {values}; }
};

template <bool kMasked>
struct Mask {
  const float* flags;  // Null unless kMasked.
};

using Pair = Unrolled<2>;  // The terms of two sums.

// A function from a span to the operand's vector there. Coefficients are loaded at once, for all
// the spans whose lanes hold the same series.
template <typename Operand, typename LaneSeries>
TSFAST_INLINE auto loader(Operand operand, [[maybe_unused]] LaneSeries series) {
  if constexpr (std::is_pointer_v<Operand>) {
    return [=](auto at) TSFAST_LAMBDA { return at.load(operand); };
  } else if constexpr (std::is_same_v<Operand, InCache>) {
    return loader(operand.array, series);
  } else if constexpr (std::is_same_v<Operand, Coefficients>) {
    return [values = series.pick(operand)](auto) TSFAST_LAMBDA { return values; };
  } else if constexpr (std::is_same_v<Operand, Mask<true>>) {
    return [=](auto at) TSFAST_LAMBDA { return at.load(operand.flags) != 0; };
  } else {
    return [](auto) TSFAST_LAMBDA { return ~Ints{}; };
  }
}

template <typename Operand>
TSFAST_INLINE void prefetch_operand(Operand operand, int64_t offset) {
  if constexpr (std::is_pointer_v<Operand>) prefetch(operand, offset);
}

template <auto kFormula, typename... Loaders>
TSFAST_INLINE auto compose(Loaders... loaders) {
  return [=](auto at) TSFAST_LAMBDA { return kFormula(loaders(at)...); };
}

template <typename ForSeries, typename Prefetch>
struct Elementwise {
  ForSeries for_series;  // for_series(lane series)(span) is the formula's value.
  Prefetch prefetch;     // prefetch(offset) prefetches its arrays.
};

template <auto kFormula, typename... Operands>
TSFAST_INLINE auto bind_operands(Operands... operands) {
  const auto for_series = [=](auto series) TSFAST_LAMBDA {
    return compose<kFormula>(loader(operands, series)...);
  };
  const auto prefetch = [=](int64_t i) TSFAST_LAMBDA { (prefetch_operand(operands, i), ...); };
  return Elementwise<decltype(for_series), decltype(prefetch)>{for_series, prefetch};
}

// kFormula(operands...) at each element of a panel, to be written or summed.
template <auto kFormula, typename... Operands>
TSFAST_INLINE auto elementwise(const Operands&... operands) {
  return bind_operands<kFormula, std::conditional_t<std::is_convertible_v<Operands, Coefficients>,
                                                    Coefficients, Operands>...>(operands...);
}

}  // namespace tsfast::TSFAST_ISA
