// The mixer's backward passes, from the output to the input. With u = depthwise(x), neither u, h
// nor dz is stored. A norm's gradient needs sums over the whole batch, which ends a pass.
#include "cuda/mixer.cuh"

namespace tsfast::gpu {
namespace {

// One place's terms of dgamma and dbeta.
TSFAST_DEVICE Sums<2> affine_terms(const Norm& norm, const Place& at, const Quad& input,
                                   const Quad& grad) {
  const Quad standard = norm.standardized(input, at.middle);
  return {{sum(each([&](int i) { return i < at.count ? grad[i] * standard[i] : 0; })),
           sum(each([&](int i) { return i < at.count ? grad[i] : 0; }))}};
}

// The way back through a norm and its GELU, once dgamma and dbeta are complete.
struct NormGradient {
  Norm norm;
  const float *dgamma, *dbeta;
  bool from_batch;
  float inverse_count;

  TSFAST_DEVICE Quad operator()(const Place& at, const Quad& input, Quad grad) const {
    const int64_t channel = at.middle;
    if (from_batch) {
      const Quad standard = norm.standardized(input, channel);
      const float level = dbeta[channel] * inverse_count, slope = dgamma[channel] * inverse_count;
      grad = each([&](int i) { return grad[i] - level - standard[i] * slope; });
    }
    const float scale = norm.gamma[channel] * norm.inverse_stdev(channel);
    return each([&](int i) { return i < at.count ? grad[i] * scale * gelu_slope(input[i]) : 0; });
  }
};

// dz, and 0 outside.
struct MixedGradient {
  Tensor z, dy;
  NormGradient through_norm;

  TSFAST_DEVICE Quad operator()(const Place& at) const {
    return at.count ? through_norm(at, load(z, at), load(dy, at)) : Quad{};
  }
};

struct SecondAffineGradient {
  Quads columns;
  Norm norm;
  Tensor z, dy;
  Partials daffine;

  using Shared = BlockReduction<Sums<2>>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const int64_t splits = daffine.rows(), split = block % splits, channel = block / splits;
    Sums<2> sums{};
    columns.for_each(split, splits, [&](Place at) {
      at.middle = channel;
      sums = sums + affine_terms(norm, at, load(z, at), load(dy, at));
    });
    sums = shared.total(sums);
    if (thread_id() != 0) return;
    daffine.first(split)[channel] = sums[0];
    daffine.second(split)[channel] = sums[1];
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

// dh = weight^T x dz, with the first norm's dgamma and dbeta.
struct ResidualGradient {
  ChannelTiling tiling;
  Matrix weight;
  MixedGradient dz;
  Residual residual;
  Tensor dh;
  Partials daffine;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const int64_t first = tiling.first_channel(block), out = weight.rows, dim = weight.columns;
    const int64_t own_channel = first + Product().row;
    const Across across;
    Sums<2> sums[4] = {};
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
        sums[r] = sums[r] + affine_terms(residual.norm, at, residual.depthwise(at), grad);
      }
    });
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const Sums<2> total = reduce_lanes(sums[r], 1, kTileQuads);
      if (across.index == 0 && own_channel + r < dim) {
        daffine.first(tiling.split(block))[own_channel + r] = total[0];
        daffine.second(tiling.split(block))[own_channel + r] = total[1];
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
  const int64_t dim = x.size[1], out = z.size[1];
  const float inverse_count = 1.0 / (x.size[0] * x.size[2]);
  const Quads columns = columns_of(x);
  const Depthwise depthwise(x, depthwise_weight, depthwise_bias);
  const Norm norm1(stats1, gamma1, beta1, eps1), norm2(stats2, gamma2, {}, eps2);
  const Residual residual{depthwise, norm1};
  const NormGradient through1{norm1, dgamma1.as(), dbeta1.as(), from_batch1, inverse_count};
  const MixedGradient dz{z, dy, {norm2, dgamma2.as(), dbeta2.as(), from_batch2, inverse_count}};
  const Tensor dh = dx.dtype == DType::kFloat32 ? dx : float_workspace_like(dx);
  const Tensor du = float_workspace_like(dx);
  {
    const Partials partials(count_splits(columns.blocks(), out), dgamma2, dbeta2);
    launch(out * partials.rows(), SecondAffineGradient{columns, norm2, z, dy, partials});
    partials.finish();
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
    const Partials partials(tiling.splits, dgamma1, dbeta1);
    launch(tiling.blocks(),
           ResidualGradient{tiling, Matrix(pointwise_weight), dz, residual, dh, partials});
    partials.finish();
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
