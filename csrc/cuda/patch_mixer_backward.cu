// The mixer's backward passes, from the output to the input. With u = depthwise(x), neither u, h
// nor dz is stored. A norm's gradient needs sums over the whole batch, which ends a pass.
#include "cuda/norm_gradient.cuh"

namespace tsfast::gpu {
namespace {

// dz, and 0 outside.
struct MixedGradient {
  Tensor z, dy;
  NormGradient through_norm;

  TSFAST_DEVICE Quad operator()(const Place& at) const {
    return at.count ? through_norm(at, load(z, at), load(dy, at)) : Quad{};
  }
};

struct SecondNormSums {
  Quads columns;
  Norm norm;
  Tensor z, dy;
  int64_t splits;
  NormSums<float>* parts;

  using Shared = BlockReduction<NormSums<float>>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    NormSums<float> sums{};
    columns.for_each(block % splits, splits, [&](Place at) {
      at.middle = block / splits;
      sums = sums + norm_terms(norm, at, load(z, at), load(dy, at));
    });
    sums = shared.total(sums);
    if (thread_id() == 0) parts[block] = sums;
  }
};

// [out, dim] = dz x h^T. The threads that supply dz also add it up for the bias.
struct PointwiseGradient {
  Tiling tiling;
  Quads columns;
  int64_t out, dim;
  MixedGradient dz;
  Residual residual;
  Partials dpointwise;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const Tile tile = tiling[block];
    const Deep deep;
    Product product;
    float dbias = 0;
    const int64_t leap = dpointwise.rows() * kDepthQuads;
    for (int64_t first = tile.split * kDepthQuads; first < columns.count; first += leap) {
      const Place column = columns[first + deep.depth / 4];
      const Quad grad = dz(in_channel(column, tile.row + deep.index, out));
      dbias += sum(grad);
      panels.rows.put(deep, grad);
      panels.columns.put(deep, residual(in_channel(column, tile.column + deep.index, dim)));
      product.add(panels, out - tile.row);
    }
    dbias = reduce_lanes(dbias, 1, kDepthQuads);
    if (tile.column == 0 && deep.depth == 0 && tile.row + deep.index < out) {
      dpointwise.second(tile.split)[tile.row + deep.index] = dbias;
    }
    const int64_t c = tile.column + product.column;
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const int64_t row = tile.row + product.row + r;
      const int count = row < out ? quad_count(c, dim) : 0;
      write(dpointwise.first(tile.split) + row * dim + c, 1, count, product.values[r]);
    }
  }
};

// dh = weight^T x dz, with the first norm's sums.
struct ResidualGradient {
  ChannelTiling tiling;
  Matrix weight;
  MixedGradient dz;
  Residual residual;
  Tensor dh;
  NormSums<float>* parts;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const int64_t first = tiling.first_channel(block), out = weight.rows, dim = weight.columns;
    const int64_t own_channel = first + Product().row;
    const Across across;
    NormSums<float> sums[4] = {};
    tiling.for_each_column(block, [&](const Place& column) {
      Product product;
      for (int64_t o = 0; o < out; o += kDepth) {
        panels.rows.put(across, weight.quad(o + across.depth, first + across.index));
        panels.columns.put(across, dz(in_channel(column, o + across.depth, out)));
        product.add(panels, dim - first);
      }
#pragma unroll
      for (int r = 0; r < 4; ++r) {
        const Place at = in_channel(column, own_channel + r, dim);
        if (!at.count) continue;
        const Quad grad = product.values[r];
        store(dh, at, grad);
        sums[r] = sums[r] + norm_terms(residual.norm, at, residual.depthwise(at), grad);
      }
    });
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const NormSums<float> total = reduce_lanes(sums[r], 1, kTileQuads);
      if (across.index == 0 && own_channel + r < dim) {
        parts[(own_channel + r) * tiling.splits + tiling.split(block)] = total;
      }
    }
  }
};

// du, and the depthwise weight's and bias's gradients. A block keeps the sums of one group of
// shifts in registers. One group covers up to nine taps; the first also does the rest of the work.
struct DepthwiseGradient {
  static constexpr int kShifts = 12, kBias = kShifts;

  Quads columns;
  int64_t groups;
  Depthwise depthwise;
  NormGradient through_norm;
  Tensor dh, du;
  Partials ddepthwise;

  using Shared = BlockReduction<Sums<kShifts + 1>>;

  static int64_t count_groups(const Depthwise& depthwise) {
    return ceil_div(depthwise.taps - depthwise.reach - first_shift(depthwise.reach), kShifts);
  }

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const int64_t splits = ddepthwise.rows(), split = block % splits;
    const int64_t group = block / splits % groups, channel = block / splits / groups;
    const int64_t shift = first_shift(depthwise.reach) + group * kShifts;
    Sums<kShifts + 1> sums{};
    columns.for_each(split, splits, [&](Place at) {
      at.middle = channel;
      const Quad grad = through_norm(at, depthwise(at), load(dh, at));
      if (group == 0) store(du, at, grad);
      sums[kBias] += sum(grad);
      Window window(depthwise.x, at, shift);
#pragma unroll
      for (int j = 0; j < kShifts; ++j) {
        if (j % 4 == 0) window.advance();
        sums[j] += sum(each([&](int i) { return grad[i] * window(i, j % 4); }));
      }
    });
    sums = shared.total(sums);
    if (thread_id() != 0) return;
    if (group == 0) ddepthwise.second(split)[channel] = sums[kBias];
#pragma unroll
    for (int j = 0; j < kShifts; ++j) {
      const int64_t k = shift + j + depthwise.reach;
      if (k < 0 || k >= depthwise.taps) continue;
      ddepthwise.first(split)[channel * depthwise.taps + k] = sums[j];
    }
  }
};

// dx = dh + du convolved with the reversed taps. A thread reads only its own dh, which may be dx.
struct InputGradient {
  Quads quads;
  Depthwise depthwise;
  Tensor dh, du, dx;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const Place at = quads.of_thread(block);
    if (!at.count) return;
    const int64_t taps = depthwise.taps;
    const float* last_tap = depthwise.weight + at.middle * taps + taps - 1;
    const auto reversed = [&](int64_t k) { return last_tap[-k]; };
    store(dx, at, convolve(du, at, taps, taps - 1 - depthwise.reach, load(dh, at), reversed));
  }
};

Tensor float_workspace_like(Tensor dense) {
  dense.data = workspace(numel(dense));
  dense.dtype = DType::kFloat32;
  return dense;
}

}  // namespace

void patch_mixer_backward(In x, In z, In dy, In depthwise_weight, In depthwise_bias, In gamma1,
                          In beta1, In pointwise_weight, In gamma2, In stats1, In stats2,
                          double eps1, double eps2, bool from_batch1, bool from_batch2, Out dx,
                          Out ddepthwise_weight, Out ddepthwise_bias, Out dgamma1, Out dbeta1,
                          Out dpointwise_weight, Out dpointwise_bias, Out dgamma2, Out dbeta2) {
  const int64_t dim = x.size[1], out = z.size[1], count = x.size[0] * x.size[2];
  const Quads columns = columns_of(x);
  const Depthwise depthwise(x, depthwise_weight, depthwise_bias);
  const Norm norm1(stats1, gamma1, beta1, eps1), norm2(stats2, gamma2, {}, eps2);
  const Residual residual{depthwise, norm1};
  const NormGradient through1(norm1, dgamma1, dbeta1, from_batch1, count);
  const NormGradient through2(norm2, dgamma2, dbeta2, from_batch2, count);
  const MixedGradient dz{z, dy, through2};
  const Tensor dh = dx.dtype == DType::kFloat32 ? dx : float_workspace_like(dx);
  const Tensor du = float_workspace_like(dx);
  {
    const int64_t splits = count_splits(columns.blocks(), out);
    auto* parts = workspace<NormSums<float>>(out * splits);
    launch(out * splits, SecondNormSums{columns, norm2, z, dy, splits, parts});
    finish_sums(parts, out, splits, through2);
  }
  {
    const Tiling tiling(out, dim);
    const int64_t splits = count_splits(ceil_div(columns.count, kDepthQuads), tiling.count());
    const Partials partials(splits, dpointwise_weight, dpointwise_bias);
    launch(tiling.count() * splits,
           PointwiseGradient{tiling, columns, out, dim, dz, residual, partials});
    partials.finish();
  }
  {
    const ChannelTiling tiling(columns, dim);
    auto* parts = workspace<NormSums<float>>(dim * tiling.splits);
    launch(tiling.blocks(),
           ResidualGradient{tiling, Matrix(pointwise_weight), dz, residual, dh, parts});
    finish_sums(parts, dim, tiling.splits, through1);
  }
  {
    const int64_t groups = DepthwiseGradient::count_groups(depthwise);
    const int64_t splits = count_splits(columns.blocks(), dim * groups);
    const Partials partials(splits, ddepthwise_weight, ddepthwise_bias);
    launch(dim * groups * splits,
           DepthwiseGradient{columns, groups, depthwise, through1, dh, du, partials});
    partials.finish();
  }
  launch(Quads(dx).blocks(), InputGradient{Quads(dx), depthwise, dh, du, dx});
}

}  // namespace tsfast::gpu
