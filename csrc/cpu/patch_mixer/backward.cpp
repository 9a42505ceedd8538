// The mixer's backward pass. A batch norm's gradient needs two sums over the batch first, so:
//   1. norm2's sums;
//   2. dz; h, recomputed; the pointwise gradients; dh, stashed in dx; norm1's sums;
//   3. the depthwise gradients, and dx.
#include "cpu/patch_mixer/depthwise.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

// The gradient of norm(gelu(.)). It needs each channel's sums over the batch first:
// dbeta = sum(grad) and dgamma = sum(grad * standardized).
class NormGradient {
 public:
  NormGradient(const Split& split, const Norms& norms, bool from_batch, double count)
      : norms_(norms), from_batch_(from_batch), count_(count), partials_(split, norms.channels()) {}

  void add_row(const Tile& tile, int64_t chunk, int64_t channel, const float* grads,
               const float* gelus) const {
    const float mean = norms_[channel].mean;
    tile.for_each_run<kRun>([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
      Vec sum_grads{}, sum_products{}, values{};
      for_each_unrolled(begin, end, [&](auto at) TSFAST_LAMBDA {
        const auto value = at.masked(at.load(gelus) - mean), grad = in_registers(at.load(grads));
        sum_grads += sum_parts(grad);
        sum_products += sum_parts(grad * value);
        values += sum_parts(value);
      });
      partials_.of(chunk)[channel] += {sum(sum_grads), sum(sum_products), sum(values)};
    });
  }

  void finish_sums(Out dgamma, Out dbeta) {
    const Sums* totals = partials_.total();
    for (int64_t c = 0; c < norms_.channels(); ++c) {
      const Sums& sums = totals[c];
      const double inverse_stdev = norms_[c].inverse_stdev, offset = sums.values / count_;
      const double products = from_batch_ ? sums.products - offset * sums.grads : sums.products;
      dbeta.as()[c] = sums.grads;
      dgamma.as()[c] = products * inverse_stdev;
      const double slope = products * inverse_stdev * inverse_stdev / count_;
      corrections_[c] = {float(offset), float(sums.grads / count_ - offset * slope), float(slope)};
    }
  }

  // The mean of a channel's centered values: 0, but for the rounding of the saved statistics.
  float offset(int64_t channel) const { return corrections_[channel].offset; }

  // Writes the gradient at the input of the GELU in whole vectors, and returns its sum.
  double backward(const Tile& tile, int64_t channel, const float* grads, const float* gelus,
                  const float* slopes, float* out) const {
    const float mean = norms_[channel].mean, scale = norms_[channel].scale();
    const Correction correction = corrections_[channel];
    const bool through_statistics = from_batch_;
    double total = 0;
    tile.for_each_run<kRun>([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
      Vec run{};
      for_each_unrolled(begin, end, [&](auto at) TSFAST_LAMBDA {
        auto grad = at.load(grads);
        if (through_statistics)
          grad = grad - correction.constant - (at.load(gelus) - mean) * correction.slope;
        grad = at.masked(grad * (at.load(slopes) * scale));
        at.whole().store(out, grad);
        run += sum_parts(grad);
      });
      total += sum(run);
    });
    return total;
  }

 private:
  // Counted in vectors, so that narrow vectors sum as few terms in float as wide ones.
  static constexpr int64_t kRun = 8 * kUnroll * kLanes;

  struct Sums {
    double grads, products, values;

    void operator+=(const Sums& other) {
      grads += other.grads;
      products += other.products;
      values += other.values;
    }
  };

  // Batch statistics take `constant + centered * slope` off each gradient.
  struct Correction {
    float offset, constant, slope;
  };

  const Norms& norms_;
  bool from_batch_;
  double count_;
  PartialSums<Sums> partials_;
  Buffer<Correction> corrections_{norms_.channels()};
};

// Fills whole vectors of a row of h, with 0 past the last column.
void recompute_h(const Tile& tile, const float* x, const float* gelus, ChannelNorm norm, float* h) {
  for_each_unrolled(0, tile.columns, [=, scale = norm.scale()](auto at) TSFAST_LAMBDA {
    at.whole().store(h, at.masked(at.load(x) + ((at.load(gelus) - norm.mean) * scale + norm.beta)));
  });
}

// A convolution's gradients, summed over the batch.
struct ConvolutionSums {
  const Split& split;
  int64_t channels, inputs;
  const PartialSums<float> weights{split, channels * inputs};
  const PartialSums<double> biases{split, channels};

  void write(Out dweight, Out dbias) const {
    std::memcpy(dweight.data, weights.total(), channels * inputs * sizeof(float));
    const double* total = biases.total();
    for (int64_t c = 0; c < channels; ++c) dbias.as()[c] = total[c];
  }
};

}  // namespace

void patch_mixer_backward(In x, In z, In dy, In depthwise_weight, In depthwise_bias, In gamma1,
                          In beta1, In pointwise_weight, In gamma2, In stats1, In stats2,
                          double eps1, double eps2, bool from_batch1, bool from_batch2, Out dx,
                          Out ddepthwise_weight, Out ddepthwise_bias, Out dgamma1, Out dbeta1,
                          Out dpointwise_weight, Out dpointwise_bias, Out dgamma2, Out dbeta2) {
  const Tiling tiling(x, depthwise_weight.size[2]);
  const int64_t dim = x.size[1], out = z.size[1], pitch = tiling.pitch, taps = tiling.taps;
  const double count = static_cast<double>(tiling.samples) * tiling.width;
  const Split split(tiling.tiles, 8 * (dim + out) * pitch, out * dim);
  Norms norms1(stats1, gamma1, beta1, eps1), norms2(stats2, gamma2, Tensor{}, eps2);
  if (from_batch1) norms1.choose_levels(depthwise_bias);
  norms1.read();
  norms2.read();
  NormGradient gradient1(split, norms1, from_batch1, count),
      gradient2(split, norms2, from_batch2, count);
  prefer_huge_pages(dx);

  parallel(split, [&](const Worker& worker) {
    const StagedTile z_stage(tiling, z, out), dy_stage(tiling, dy, out);
    const Buffer<float> values(tiling.band_size);
    worker.for_each([&](int64_t index, int64_t chunk) {
      const Tile tile(tiling, index);
      const float *mixed = z_stage.input(tile), *grads = dy_stage.input(tile);
      tile.for_each_band(out, [&](const Band& band) {
        gelu(mixed + band.offset, band.size, values, nullptr, tile.next(z, band.offset),
             tile.next(dy, band.offset));
        tile.for_each_row(band, [&](int64_t c, int64_t row) {
          gradient2.add_row(tile, chunk, c, grads + band.offset + row, values + row);
        });
      });
    });
  });
  gradient2.finish_sums(dgamma2, dbeta2);

  const ConvolutionSums pointwise_sums{split, out, dim};
  const Buffer<float> transposed(dim * out);
  read({pointwise_weight, 0, dim, 1, out, dim}, transposed, out);
  parallel(split, [&](const Worker& worker) {
    const StagedTile x_stage(tiling, x, dim), z_stage(tiling, z, out), dy_stage(tiling, dy, out);
    StagedRegion dh_stage(dim * tiling.columns);
    DepthwiseBranch branch{tiling, depthwise_weight, depthwise_bias, norms1};
    const Buffer<float> values(tiling.band_size), slopes(tiling.band_size);
    const Buffer<float> dz(out * pitch), h(dim * pitch), gelus1(dim * tiling.columns);
    worker.for_each([&](int64_t index, int64_t chunk) {
      const Tile tile(tiling, index);
      const float* input = x_stage.input(tile);
      tile.for_each_band(dim, [&](const Band& band) {
        branch.evaluate(tile, band, input, gelus1 + band.offset, nullptr, tile.next(x, band.offset),
                        tile.next(dx, band.offset));
        tile.for_each_row(band, [&](int64_t c, int64_t) {
          recompute_h(tile, input + c * tile.columns, gelus1 + c * tile.columns, norms1[c],
                      h + c * pitch);
        });
      });
      const float *mixed = z_stage.input(tile), *grads = dy_stage.input(tile);
      tile.for_each_band(out, [&](const Band& band) {
        gelu(mixed + band.offset, band.size, values, slopes, tile.next(z, band.offset),
             tile.next(dy, band.offset));
        tile.for_each_row(band, [&](int64_t c, int64_t row) {
          pointwise_sums.biases.of(chunk)[c] += gradient2.backward(
              tile, c, grads + band.offset + row, values + row, slopes + row, dz + c * pitch);
        });
      });
      tile.for_each_run([&](int64_t begin, int64_t end) {
        add_dot_products({dz + begin, pitch}, out, {h + begin, pitch}, dim,
                         round_up(end - begin, kLanes), pointwise_sums.weights.of(chunk));
      });
      const Region stash = tile.stash(dx);
      multiply({transposed, out, 1}, {dz, pitch}, dim, out, tile.columns, {},
               dh_stage.output(stash), tile.columns);
      dh_stage.commit(stash);
      const float* dh = dh_stage.input(stash);  // As it was stored, and as the last pass sees it.
      for (int64_t c = 0; c < dim; ++c) {
        gradient1.add_row(tile, chunk, c, dh + c * tile.columns, gelus1 + c * tile.columns);
      }
    });
  });
  pointwise_sums.write(dpointwise_weight, dpointwise_bias);
  gradient1.finish_sums(dgamma1, dbeta1);
  // Each channel of the recomputed h was too high by a constant that is known only now.
  for (int64_t c = 0; from_batch1 && c < dim; ++c) {
    const float excess = gradient1.offset(c) * norms1[c].scale();
    for (int64_t row = 0; row < out; ++row) {
      dpointwise_weight.as()[row * dim + c] -= excess * dpointwise_bias.as()[row];
    }
  }

  const ConvolutionSums depthwise_sums{split, dim, taps};
  parallel(split, [&](const Worker& worker) {
    const StagedTile x_stage(tiling, x, dim), dx_stage(tiling, dx, dim);
    DepthwiseBranch branch{tiling, depthwise_weight, depthwise_bias, norms1};
    const Buffer<float> values(tiling.band_size), slopes(tiling.band_size);
    PaddedRows dconvolved(tiling);
    worker.for_each([&](int64_t index, int64_t chunk) {
      const Tile tile(tiling, index);
      dconvolved.fit(tile);
      const float* input = x_stage.input(tile);
      const Region stash = tile.stash(dx);
      float* dh = dx_stage.output(tile);
      if (dh != stash.in_place(0)) read(stash, dh, stash.columns);
      tile.for_each_band(dim, [&](const Band& band) {
        branch.evaluate(tile, band, input, values, slopes, tile.next(x, band.offset),
                        tile.next(dx, band.offset));
        tile.for_each_row(band, [&](int64_t c, int64_t row) {
          depthwise_sums.biases.of(chunk)[c] +=
              gradient1.backward(tile, c, dh + band.offset + row, values + row, slopes + row,
                                 dconvolved[c - band.first]);
        });
        for (int64_t row = 0, c = band.first; row < band.rows; ++row, ++c) {
          branch.backward(tile, band, row, dconvolved[row], dh + c * tile.columns,
                          depthwise_sums.weights.of(chunk) + c * taps);
        }
      });
      dx_stage.commit(tile);
    });
  });
  depthwise_sums.write(ddepthwise_weight, ddepthwise_bias);
  // The sums left out the products with the padding, which matter if a gradient is NaN.
  for (int64_t c = 0; c < dim; ++c) {
    if (!__builtin_isnan(ddepthwise_bias.as()[c])) continue;
    for (int64_t i = c * taps; i < (c + 1) * taps; ++i)
      ddepthwise_weight.as()[i] = __builtin_nanf("");
  }
}

}  // namespace tsfast::TSFAST_ISA
