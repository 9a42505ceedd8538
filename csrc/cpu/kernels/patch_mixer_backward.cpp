// The mixer's backward pass. A batch norm's gradient needs two sums over the batch first, so:
//   1. norm2's sums;
//   2. dz; h, recomputed; the pointwise gradients; dh, parked in dx; norm1's sums;
//   3. the depthwise gradients, and dx.
#include "common/primitives.h"
#include "cpu/kernels/matmul.h"
#include "cpu/kernels/mixer_tile.h"

namespace tsfast::TSFAST_ISA {
namespace {

TSFAST_INLINE Pack standardized(const Gelu& gelu, int64_t j, ChannelNorm norm) {
  return (gelu.value(j) - norm.mean) * norm.inverse_stdev;
}

// A norm's two sums: for each channel, dbeta = sum(grad) and dgamma = sum(grad * standardized).
class NormSums {
 public:
  NormSums(const Split& split, int64_t channels)
      : channels_(channels), sums_(split, 2 * channels) {}

  template <typename Standardized>
  TSFAST_INLINE void add_row(const Tile& tile, int64_t chunk, int64_t channel, const float* grads,
                             Standardized standardized) const {
    Vec plain{}, weighted{};
    tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
      const Pack factor = standardized(j), grad = tile.masked(j, load_pack(grads + j));
      plain += fold(grad);
      weighted += fold(tile.masked(j, grad * factor));
    });
    sums_.of(chunk)[channel] += sum(plain);
    sums_.of(chunk)[channels_ + channel] += sum(weighted);
  }

  void write(Out dgamma, Out dbeta) const {
    const double* total = sums_.total();
    for (int64_t c = 0; c < channels_; ++c) {
      dbeta.as()[c] = total[c];
      dgamma.as()[c] = total[channels_ + c];
    }
  }

 private:
  int64_t channels_;
  Partials<double> sums_;
};

// The way back through norm(gelu(.)), once the norm's sums are known.
struct Activation {
  const Norms& norms;
  In dgamma, dbeta;
  bool from_batch;
  double count;

  // Writes the gradient at the input of the GELU, 0 between the samples, and returns its sum.
  float gradient(const Tile& tile, int64_t channel, Gelu& gelu, const float* grads,
                 float* out) const {
    gelu.differentiate();
    const ChannelNorm norm = norms[channel];
    const float scale = norm.gamma * norm.inverse_stdev, mean_grad = dbeta.as()[channel] / count;
    const float slope = dgamma.as()[channel] / count * norm.inverse_stdev;
    const bool through_statistics = from_batch;
    Vec total{};
    tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
      Pack grad = load_pack(grads + j);
      if (through_statistics) grad = grad - mean_grad - (gelu.value(j) - norm.mean) * slope;
      grad = tile.masked(j, grad * scale * gelu.derivative(j));
      store(out + j, grad);
      total += fold(grad);
    });
    return sum(total);
  }
};

// A convolution's gradients, summed over the batch.
struct ConvolutionSums {
  int64_t channels, weights_size;
  Partials<float> weights;
  Partials<double> biases;

  ConvolutionSums(const Split& split, int64_t channels, int64_t inputs)
      : channels(channels),
        weights_size(channels * inputs),
        weights(split, weights_size),
        biases(split, channels) {}

  void write(Out dweight, Out dbias) const {
    std::memcpy(dweight.data, weights.total(), weights_size * sizeof(float));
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
  const Norms norms1(stats1, gamma1, beta1, eps1), norms2(stats2, gamma2, Tensor{}, eps2);
  prefer_huge_pages(dx);

  const NormSums sums2(split, out);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    Gelu gelu(pitch);
    const TileRows input(tiling, 1), grads(tiling, 1);
    share.for_each([&](int64_t index, int64_t chunk) {
      tile.move_to(index);
      for (int64_t c = 0; c < out; ++c) {
        const ChannelNorm norm = norms2[c];
        tile.prefetch(z, c);
        gelu.evaluate(tile.view(z, c, input[0]), tile.columns());
        tile.prefetch(dy, c);
        sums2.add_row(tile, chunk, c, tile.view(dy, c, grads[0]),
                      [&](int64_t j) TSFAST_LAMBDA { return standardized(gelu, j, norm); });
      }
    });
  });
  sums2.write(dgamma2, dbeta2);

  const Activation second{norms2, dgamma2, dbeta2, from_batch2, count};
  const ConvolutionSums pointwise_sums(split, out, dim);
  const NormSums sums1(split, dim);
  const Buffer<float> transposed(dim * out);
  read({pointwise_weight, 0, dim, 1, out, dim}, transposed, out);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
    Gelu gelu(pitch);
    const TileRows input(tiling, 1), grads(tiling, 1), dz(tiling, out);
    const TileRows h(tiling, dim), standard(tiling, dim), dh(tiling, kBlockRows);
    share.for_each([&](int64_t index, int64_t chunk) {
      tile.move_to(index);
      for (int64_t c = 0; c < out; ++c) {
        tile.prefetch(z, c);
        gelu.evaluate(tile.view(z, c, input[0]), tile.columns());
        tile.prefetch(dy, c);
        pointwise_sums.biases.of(chunk)[c] +=
            second.gradient(tile, c, gelu, tile.view(dy, c, grads[0]), dz[c]);
      }
      for (int64_t c = 0; c < dim; ++c) {
        const ChannelNorm norm = norms1[c];
        float *standard_row = standard[c], *h_row = h[c];
        branch.evaluate(tile, c);
        tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
          const Pack value = standardized(branch.gelu, j, norm);
          const Pack normalized = value * norm.gamma + norm.beta;
          store(standard_row + j, value);
          store(h_row + j, tile.masked(j, load_pack(branch.input() + j) + normalized));
        });
      }
      add_dot_products({dz[0], pitch}, out, {h[0], pitch}, dim, tile.columns(),
                       pointwise_sums.weights.of(chunk));
      for (int64_t first = 0; first < dim; first += kBlockRows) {
        const int64_t rows = smaller(kBlockRows, dim - first);
        multiply({transposed + first * out, out, 1}, {dz[0], pitch}, rows, out, tile.columns(), {},
                 dh[0], pitch);
        for (int64_t c = first; c < first + rows; ++c) {
          const float* standard_row = standard[c];
          tile.put_and_round(dx, c, dh[c - first]);
          tile.prefetch(dx, c);
          sums1.add_row(tile, chunk, c, dh[c - first],
                        [&](int64_t j) TSFAST_LAMBDA { return load_pack(standard_row + j); });
        }
      }
    });
  });
  pointwise_sums.write(dpointwise_weight, dpointwise_bias);
  sums1.write(dgamma1, dbeta1);

  const Activation first{norms1, dgamma1, dbeta1, from_batch1, count};
  const ConvolutionSums depthwise_sums(split, dim, taps);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
    const TileRows grads(tiling, 1), inner_grads(tiling, 1);
    share.for_each([&](int64_t index, int64_t chunk) {
      tile.move_to(index);
      for (int64_t c = 0; c < dim; ++c) {
        branch.evaluate(tile, c);
        tile.prefetch(dx, c);
        float *dh = tile.view(dx, c, grads[0]), *du = inner_grads[0];
        depthwise_sums.biases.of(chunk)[c] += first.gradient(tile, c, branch.gelu, dh, du);
        add_dot_products({du, 0}, 1, {branch.input() - tiling.left, 1}, taps, tile.columns(),
                         depthwise_sums.weights.of(chunk) + c * taps);
        branch.add_input_gradient(tile, c, du, dh);
        tile.put(dx, c, dh);
      }
    });
  });
  depthwise_sums.write(ddepthwise_weight, ddepthwise_bias);
}

}  // namespace tsfast::TSFAST_ISA
