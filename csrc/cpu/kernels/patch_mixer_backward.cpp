// The mixer's backward pass. A batch norm's gradient needs two sums over the batch first, so:
//   1. norm2's sums;
//   2. dz; h, recomputed; the pointwise gradients; dh, parked in dx; norm1's sums;
//   3. the depthwise gradients, and dx.
#include "common/primitives.h"
#include "cpu/kernels/matmul.h"
#include "cpu/kernels/mixer_depthwise.h"
#include "cpu/kernels/mixer_norms.h"

namespace tsfast::TSFAST_ISA {
namespace {

template <typename Activated>
TSFAST_INLINE Pack standardized(const Activated& gelu, int64_t j, ChannelNorm norm) {
  return (gelu.value(j) - static_cast<float>(norm.mean)) * norm.inverse_stdev;
}

// The way back through norm(gelu(.)). It needs each channel's sums over the batch first:
// dbeta = sum(grad) and dgamma = sum(grad * standardized).
class NormGradient {
 public:
  NormGradient(const Split& split, const Norms& norms, bool from_batch, double count)
      : norms_(norms), from_batch_(from_batch), count_(count), partials_(split, norms.channels()) {}

  template <typename Standardized>
  TSFAST_INLINE void add_row(const Tile& tile, int64_t chunk, int64_t channel, const float* grads,
                             Standardized standardized) const {
    tile.for_each_piece<kRun>([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
      Vec plain{}, weighted{}, values{};
      tile.for_each_pack(begin, end, [&](int64_t j) TSFAST_LAMBDA {
        const Pack value = tile.masked(j, standardized(j));
        const Pack grad = tile.masked(j, load_pack(grads + j));
        plain += fold(grad);
        weighted += fold(grad * value);
        values += fold(value);
      });
      partials_.of(chunk)[channel] += {sum(plain), sum(weighted), sum(values)};
    });
  }

  void finish_sums(Out dgamma, Out dbeta) {
    sums_ = partials_.total();
    for (int64_t c = 0; c < norms_.channels(); ++c) {
      dbeta.as()[c] = sums_[c].grads;
      dgamma.as()[c] = centered_products(c);
    }
  }

  // The mean of a channel's standardized values: 0, but for the rounding of the saved statistics.
  double offset(int64_t channel) const { return from_batch_ ? sums_[channel].values / count_ : 0; }

  // Writes the gradient at the input of the GELU, 0 between the samples, and returns its sum.
  template <typename Activated>
  double pass_back(const Tile& tile, int64_t channel, Activated& gelu, const float* grads,
                   float* out) const {
    gelu.differentiate();
    const ChannelNorm norm = norms_[channel];
    const double tilt = centered_products(channel) / count_;
    const float mean_grad = sums_[channel].grads / count_ - offset(channel) * tilt;
    const float mean = norm.mean, scale = norm.inverse_stdev * norm.gamma;
    const float slope = tilt * norm.inverse_stdev;
    const bool through_statistics = from_batch_;
    double total = 0;
    tile.for_each_piece<kRun>([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
      Vec piece{};
      tile.for_each_pack(begin, end, [&](int64_t j) TSFAST_LAMBDA {
        Pack grad = load_pack(grads + j);
        if (through_statistics) grad = grad - mean_grad - (gelu.value(j) - mean) * slope;
        grad = tile.masked(j, grad * scale * gelu.derivative(j));
        store(out + j, grad);
        piece += fold(grad);
      });
      total += sum(piece);
    });
    return total;
  }

 private:
  // Counted in packs, so that narrow vectors sum as few terms in float as wide ones.
  static constexpr int64_t kRun = 4 * kPackLanes;

  struct Sums {
    double grads, products, values;

    void operator+=(const Sums& other) {
      grads += other.grads;
      products += other.products;
      values += other.values;
    }
  };

  double centered_products(int64_t channel) const {
    const Sums& sums = sums_[channel];
    return from_batch_ ? sums.products - offset(channel) * sums.grads : sums.products;
  }

  const Norms& norms_;
  bool from_batch_;
  double count_;
  Partials<Sums> partials_;
  const Sums* sums_ = nullptr;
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
  Norms norms1(stats1, gamma1, beta1, eps1), norms2(stats2, gamma2, Tensor{}, eps2);
  norms1.read();
  norms2.read();
  if (from_batch1) norms1.choose_levels();
  NormGradient back1(split, norms1, from_batch1, count), back2(split, norms2, from_batch2, count);
  prefer_huge_pages(dx);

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
        back2.add_row(tile, chunk, c, tile.view(dy, c, grads[0]),
                      [&](int64_t j) TSFAST_LAMBDA { return standardized(gelu, j, norm); });
      }
    });
  });
  back2.finish_sums(dgamma2, dbeta2);

  const ConvolutionSums pointwise_sums(split, out, dim);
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
            back2.pass_back(tile, c, gelu, tile.view(dy, c, grads[0]), dz[c]);
      }
      for (int64_t c = 0; c < dim; ++c) {
        const ChannelNorm norm = norms1[c];
        float *standard_row = standard[c], *h_row = h[c];
        branch.evaluate(tile, c, norm.level);
        tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
          const Pack value = standardized(branch, j, norm);
          const Pack normalized = value * norm.gamma + norm.beta;
          store(standard_row + j, value);
          store(h_row + j, tile.masked(j, load_pack(branch.input() + j) + normalized));
        });
      }
      tile.for_each_piece([&](int64_t begin, int64_t end) {
        add_dot_products({dz[0] + begin, pitch}, out, {h[0] + begin, pitch}, dim, end - begin,
                         pointwise_sums.weights.of(chunk));
      });
      for (int64_t first = 0; first < dim; first += kBlockRows) {
        const int64_t rows = smaller(kBlockRows, dim - first);
        multiply({transposed + first * out, out, 1}, {dz[0], pitch}, rows, out, tile.columns(), {},
                 dh[0], pitch);
        for (int64_t c = first; c < first + rows; ++c) {
          const float* standard_row = standard[c];
          tile.put_and_round(dx, c, dh[c - first]);
          tile.prefetch(dx, c);
          back1.add_row(tile, chunk, c, dh[c - first],
                        [&](int64_t j) TSFAST_LAMBDA { return load_pack(standard_row + j); });
        }
      }
    });
  });
  pointwise_sums.write(dpointwise_weight, dpointwise_bias);
  back1.finish_sums(dgamma1, dbeta1);
  // Each channel of the recomputed h was too high by a constant that is known only now.
  for (int64_t c = 0; from_batch1 && c < dim; ++c) {
    const float excess = back1.offset(c) * norms1[c].gamma;
    for (int64_t row = 0; row < out; ++row) {
      dpointwise_weight.as()[row * dim + c] -= excess * dpointwise_bias.as()[row];
    }
  }

  const ConvolutionSums depthwise_sums(split, dim, taps);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
    const TileRows grads(tiling, 1), inner_grads(tiling, 1);
    share.for_each([&](int64_t index, int64_t chunk) {
      tile.move_to(index);
      for (int64_t c = 0; c < dim; ++c) {
        branch.evaluate(tile, c, norms1[c].level);
        tile.prefetch(dx, c);
        float *dh = tile.view(dx, c, grads[0]), *du = inner_grads[0];
        depthwise_sums.biases.of(chunk)[c] += back1.pass_back(tile, c, branch, dh, du);
        tile.for_each_piece([&](int64_t begin, int64_t end) {
          add_dot_products({du + begin, 0}, 1, {branch.input() + begin - tiling.left, 1}, taps,
                           end - begin, depthwise_sums.weights.of(chunk) + c * taps);
        });
        branch.add_input_gradient(tile, c, du, dh);
        tile.put(dx, c, dh);
      }
    });
  });
  depthwise_sums.write(ddepthwise_weight, ddepthwise_bias);
}

}  // namespace tsfast::TSFAST_ISA
