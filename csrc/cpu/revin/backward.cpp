// RevIN, backward. Memory is read once.
#include "cpu/revin/workspace.h"

namespace tsfast::TSFAST_ISA {
namespace {

// The gradients of the weight and the bias, summed over the batch.
class AffineGradients {
 public:
  AffineGradients(const Split& split, int64_t variables)
      : variables_(variables), sums_(split, 2 * variables) {}

  template <typename Span>
  TSFAST_INLINE void add(int64_t chunk, const Panels& panels, Span at, Vec dweight,
                         Vec dbias) const {
    const int64_t step = variables_ > 1;  // With one variable, the lanes are samples.
    double* sums = sums_.of(chunk) + panels.first_variable + at.offset * step;
    for (int lane = 0; lane < at.count; ++lane, sums += step) {
      sums[0] += dweight[lane];
      sums[variables_] += dbias[lane];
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
  PartialSums<double> sums_;
};

}  // namespace

void revin_norm_backward(In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,
                         In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias) {
  prefer_huge_pages(dx);
  with_panels(x, [&](const auto& layout) {
    const Split split(layout.count, layout.capacity(), 2 * x.size[2]);
    const AffineGradients affine(split, x.size[2]);
    parallel(split, [&](const Worker& worker) {
      Workspace w(layout, !attached && layout.streams(dx));
      auto& panels = w.panels;
      const PerVariable dcenter(panels), dspread(panels);
      worker.for_each([&](int64_t panel, int64_t chunk) {
        panels.select(panel);
        const float *values = w.x.input(panels.of(x)), *grads = w.grad.input(panels.of(dy));
        const float* stdevs = w.of_series(stdev);
        float* result = w.out.output(panels.of(dx));
        with_mask(w.mask.input(panels.of(mask)), [&](auto valid) {
          panels.spread(w.center, [&](auto at) { return w.statistic(last ? last : mean, at); });
          panels.spread(w.scale,
                        [&](auto at) { return w.parameter(weight, at, 1) / at.load(stdevs); });
          w.transform_gradient(values, grads, valid, result);
          if (mask) w.total(grads, NoMask{});  // A masked place still receives the bias.
          w.for_each_variable([&](auto at) {
            const Vec plain = w.two.get(0, at), weighted = w.two.get(1, at) / at.load(stdevs);
            affine.add(chunk, panels, at, weighted, mask ? w.one.get(0, at) : plain);
            store(dcenter + at.offset, -plain * at.load(w.scale));
            store(dspread + at.offset, w.statistic(dstdev, at) - weighted * at.load(w.scale));
          });
          if (!dx) return;
          if (attached) {
            w.count_valid(valid);
            panels.spread(w.center, [&](auto at) { return w.statistic(mean, at); });
            w.total_deviation(values, valid);  // It would be 0, had the mean not been rounded.
            const auto residue = [&](auto at) { return w.one.get(0, at) / at.load(w.count); };
            const auto through_center = [&](auto at) { return last ? Vec{} : at.load(dcenter); };
            panels.spread(w.scale, [&](auto at) {
              const Vec excess = through_center(at) * residue(at) / at.load(stdevs);
              return (at.load(dspread) - excess) / at.load(stdevs) / at.load(w.count);
            });
            panels.spread(w.shift, [&](auto at) {
              const Vec through_mean = w.statistic(dmean, at) + through_center(at);
              return through_mean / at.load(w.count) - residue(at) * at.load(w.scale);
            });
            w.add_transform(values, valid, result);
          }
          for (int64_t i = 0; last && i < panels.variables; ++i) {
            const int64_t element = w.last_valid(valid, i);
            if (element >= 0) result[element] += dcenter[i] + (dlast ? w.of_series(dlast)[i] : 0);
          }
          w.out.commit(panels.of(dx));
        });
      });
    });
    affine.write(dweight, dbias);
  });
}

void revin_denorm_backward(In y, In stdev, In weight, In bias, In dout, double eps, Out dy,
                           Out dcenter, Out dstdev, Out dweight, Out dbias) {
  const float guard = weight ? eps * eps : 0;
  prefer_huge_pages(dy);
  with_panels(y, [&](const auto& layout) {
    const Split split(layout.count, layout.capacity(), 2 * y.size[2]);
    const AffineGradients affine(split, y.size[2]);
    parallel(split, [&](const Worker& worker) {
      Workspace w(layout, layout.streams(dy));
      auto& panels = w.panels;
      const auto divisor = [&](auto at) { return w.parameter(weight, at, 1) + guard; };
      worker.for_each([&](int64_t panel, int64_t chunk) {
        panels.select(panel);
        panels.spread(w.center, [&](auto at) { return w.parameter(bias, at, 0); });
        panels.spread(w.scale, [&](auto at) { return w.statistic(stdev, at) / divisor(at); });
        w.transform_gradient(w.x.input(panels.of(y)), w.grad.input(panels.of(dout)), NoMask{},
                             w.out.output(panels.of(dy)));
        w.out.commit(panels.of(dy));
        w.for_each_variable([&](auto at) {
          const Vec plain = w.two.get(0, at), weighted = w.two.get(1, at) / divisor(at);
          if (dcenter)
            at.store(w.of_series(dcenter), plain), at.store(w.of_series(dstdev), weighted);
          affine.add(chunk, panels, at, -weighted * at.load(w.scale), -plain * at.load(w.scale));
        });
      });
    });
    affine.write(dweight, dbias);
  });
}

}  // namespace tsfast::TSFAST_ISA
