// RevIN, forward. Memory is read once.
#include "cpu/revin/workspace.h"

namespace tsfast::TSFAST_ISA {

void revin_norm_forward(In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev,
                        Out last) {
  prefer_huge_pages(y);
  with_panels(x, [&](const auto& layout) {
    parallel(Split(layout.count, layout.capacity()), [&](const Worker& worker) {
      Workspace w(layout, layout.streams(y));
      auto& panels = w.panels;
      const PerVariable means(panels), stdevs(panels), lasts(panels);
      worker.for_each([&](int64_t panel, int64_t) {
        panels.select(panel);
        const float* values = w.x.input(panels.of(x));
        with_mask(w.mask.input(panels.of(mask)), [&](auto valid) {
          w.count_valid(valid);
          w.guess_center(values, valid);
          if (!w.statistics(values, valid, eps, means, stdevs)) {
            panels.spread(w.center, [&](auto at) { return at.load(w.better_center); });
            w.statistics(values, valid, eps, means, stdevs);
          }
          w.for_each_variable([&](auto at) {
            at.store(w.of_series(mean), load(means + at.offset));
            at.store(w.of_series(stdev), load(stdevs + at.offset));
          });
          for (int64_t i = 0; last && i < panels.variables; ++i) {
            const int64_t element = w.last_valid(valid, i);
            w.of_series(last)[i] = lasts[i] = element < 0 ? 0 : values[element];
          }
          if (!y) return;
          panels.spread(w.center,
                        [&](auto at) { return load((last ? lasts : means) + at.offset); });
          panels.spread(w.scale, [&](auto at) {
            return w.parameter(weight, at, 1) / load(stdevs + at.offset);
          });
          panels.spread(w.shift, [&](auto at) { return w.parameter(bias, at, 0); });
          w.transform(values, valid, w.out.output(panels.of(y)));
          w.out.commit(panels.of(y));
        });
      });
    });
  });
}

void revin_denorm_forward(In y, In center, In stdev, In weight, In bias, double eps, Out out) {
  const float guard = weight ? eps * eps : 0;
  prefer_huge_pages(out);
  with_panels(y, [&](const auto& layout) {
    parallel(Split(layout.count, layout.capacity()), [&](const Worker& worker) {
      Workspace w(layout, layout.streams(out));
      auto& panels = w.panels;
      worker.for_each([&](int64_t panel, int64_t) {
        panels.select(panel);
        panels.spread(w.center, [&](auto at) { return w.parameter(bias, at, 0); });
        panels.spread(w.scale, [&](auto at) {
          return w.statistic(stdev, at) / (w.parameter(weight, at, 1) + guard);
        });
        panels.spread(w.shift, [&](auto at) { return w.statistic(center, at); });
        w.transform(w.x.input(panels.of(y)), NoMask{}, w.out.output(panels.of(out)));
        w.out.commit(panels.of(out));
      });
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
