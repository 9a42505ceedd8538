// What RevIN's kernels are written in: a panel in either layout, sums over its series, and the
// loop over the panels.
#pragma once

#include "cpu/revin/contiguous.h"
#include "cpu/revin/interleaved.h"

namespace tsfast::TSFAST_ISA {

// The selected panel, as float32 arrays.
template <typename Layout, bool kHasMask>
struct Panel : Layout {
  static constexpr bool kMasked = kHasMask;

  bool streaming;
  int64_t chunk = 0;
  const float *input = nullptr, *grad = nullptr;  // Its part of each of the PanelTensors.
  Mask<kMasked> valid{};
  float* output = nullptr;

  template <typename Body>
  TSFAST_INLINE void for_each_series(Body body) const {
    for_each_vector(this->series, body);
  }

  // Its part of an optional weight or bias.
  template <typename Span>
  TSFAST_INLINE Vec parameter(In tensor, Span at, float otherwise) const {
    if (!tensor) return splat(otherwise);
    return tensor.size[0] == 1 ? splat(*tensor.as()) : at.load(tensor.as() + this->first_variable);
  }

  // And of a tensor with a value for each series. A missing one is 0.
  float* statistics_pointer(In tensor) const { return tensor.as() + this->first_series; }
  template <typename Span>
  TSFAST_INLINE Vec statistic(In tensor, Span at) const {
    return tensor ? at.load(statistics_pointer(tensor)) : Vec{};
  }

  // The element of a series' last valid step, or -1.
  int64_t last_valid(int64_t index) const {
    int64_t step = this->length - 1;
    while (kMasked && step >= 0 && valid.flags[this->element(step, index)] == 0) --step;
    return step < 0 ? -1 : this->element(step, index);
  }

  template <typename Formula>
  TSFAST_INLINE auto writer(const Formula& formula) const {
    return typename Layout::template Writer<Formula>{*this, output, streaming, formula};
  }
};

// The sum of a formula over each series or, with a kCount of 2, its two sums.
template <typename Panel, int kCount = 1>
using SeriesSums = typename Panel::template Sums<kCount>;

// The passes over a panel. None is inlined, or the kernel would take registers from its loop.

// output = kFormula(operands...).
template <auto kFormula, typename Panel, typename... Operands>
TSFAST_NOINLINE void write_output(const Panel& panel, const Operands&... operands) {
  const auto formula = elementwise<kFormula>(operands...);
  panel.writer(formula).advance(panel.size(), formula);
}

// sums = kTerms(operands...), added up over each series.
template <auto kTerms, typename Sums, typename... Operands>
TSFAST_NOINLINE void add_up(Sums& sums, const Operands&... operands) {
  const auto terms = elementwise<kTerms>(operands...);
  sums.sweep(terms, [](int64_t) {}, terms);
}

// Both, while the operands are in cache. The output may be unwanted.
template <auto kTerms, auto kFormula, typename Panel, typename... Operands>
TSFAST_NOINLINE void add_up_and_write(const Panel& panel, SeriesSums<Panel, 2>& sums,
                                      const Operands&... operands) {
  if (!panel.output) return add_up<kTerms>(sums, operands...);
  const auto terms = elementwise<kTerms>(operands...);
  auto writer = panel.writer(elementwise<kFormula>(operands...));
  sums.sweep(terms, [&](int64_t end) TSFAST_LAMBDA { writer.advance(end, terms); });
  writer.advance(panel.size());
}

TSFAST_INLINE Vec itself(Vec value) { return value; }

// Sets `counts` to the number of each series' valid steps, but at least 1. Overwrites `sum`.
template <typename Panel>
void count_valid(const Panel& panel, SeriesSums<Panel>& sum, const PerSeries<Panel>& counts) {
  if constexpr (Panel::kMasked) add_up<itself>(sum, panel.valid.flags);
  panel.for_each_series([&](auto at) {
    counts.set(at, Panel::kMasked ? at_least(sum.get(at), 1) : splat(panel.length));
  });
}

// The [B, L, C] tensors of a call. Any but `input` may be None.
struct PanelTensors {
  In input, grad, mask;
  Out output;
  bool rereads_output = false;  // Then it must not bypass the cache.
};

template <typename Body>
TSFAST_INLINE auto with_layout(In x, Body body) {
  return ContiguousLayout::suits(x) ? body(ContiguousLayout(x)) : body(InterleavedLayout(x));
}

inline Split split_panels(In x, int64_t partials = 1) {
  const PanelLayout layout = with_layout(x, [](PanelLayout chosen) { return chosen; });
  return Split(layout.panels, layout.capacity(), partials);
}

// Gives each thread a Kernel{panel, arguments...}, and calls its run() with each panel selected.
template <template <typename> class Kernel, bool kMasked = false, typename... Arguments>
void for_each_panel(const Split& split, const PanelTensors& tensors,
                    const Arguments&... arguments) {
  prefer_huge_pages(tensors.output);
  with_layout(tensors.input, [&](auto layout) {
    const bool streaming = !tensors.rereads_output && layout.streams(tensors.output);
    const int64_t capacity = layout.capacity();
    parallel(split, [&](const Worker& worker) {
      Panel<decltype(layout), kMasked> panel{layout, streaming};
      Kernel<decltype(panel)> kernel{panel, arguments...};
      StagedRegion input(capacity), grad(capacity), mask(capacity), output(capacity);
      worker.for_each([&](int64_t index, int64_t chunk) TSFAST_LAMBDA {
        panel.select(index);
        panel.chunk = chunk;
        panel.input = input.input(panel.of(tensors.input));
        if (tensors.grad) panel.grad = grad.input(panel.of(tensors.grad));
        if (kMasked) panel.valid.flags = mask.input(panel.of(tensors.mask));
        panel.output = output.output(panel.of(tensors.output));
        kernel.run();
        output.commit(panel.of(tensors.output));
      });
      finish_streaming();
    });
  });
}

// For a kernel that takes a mask.
template <template <typename> class Kernel, typename... Arguments>
void for_each_masked_panel(const Split& split, const PanelTensors& tensors,
                           const Arguments&... rest) {
  tensors.mask ? for_each_panel<Kernel, true>(split, tensors, rest...)
               : for_each_panel<Kernel, false>(split, tensors, rest...);
}

}  // namespace tsfast::TSFAST_ISA
