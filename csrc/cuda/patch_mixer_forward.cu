// The mixer's forward passes: the depthwise branch's statistics; the mix, with its statistics; the
// second norm. With frozen statistics the mix alone does it all.
#include "cuda/mixer.cuh"
#include "cuda/moments.cuh"

namespace tsfast::gpu {
namespace {

// A warp merges one channel's `[channels, splits]` moments into its mean and variance.
struct MergeStatistics {
  const Moments* parts;
  int64_t channels, splits;
  float* stats;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t channel = block * kWarps + warp_id();
    if (channel >= channels) return;
    Moments moments{};
    for (int64_t split = lane_id(); split < splits; split += kLanes) {
      moments = moments + parts[channel * splits + split];
    }
    moments = reduce_lanes(moments);
    if (lane_id() != 0) return;
    stats[channel] = moments.mean();
    stats[channels + channel] = moments.variance();
  }
};

void merge_statistics(const Moments* parts, int64_t splits, Out stats) {
  const int64_t channels = stats.size[1];
  launch(ceil_div(channels, kWarps), MergeStatistics{parts, channels, splits, stats.as()});
}

struct BranchStatistics {
  Depthwise depthwise;
  Quads columns;
  int64_t splits;
  Moments* parts;

  using Shared = BlockReduction<Moments>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    Moments moments{};
    columns.for_each(block % splits, splits, [&](Place at) {
      at.middle = block / splits;
      moments = moments + Moments::of(gelu(depthwise(at)), at.count);
    });
    moments = shared.total(moments);
    if (thread_id() == 0) parts[block] = moments;
  }
};

// z = weight x h + bias. It gathers the moments of gelu(z) if it has `parts`, and else writes y.
struct Mix {
  ChannelTiling tiling;
  Residual residual;
  Matrix weight;
  const float* bias;
  Norm norm;
  Tensor z, y;
  Moments* parts;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const int64_t first = tiling.first_channel(block), out = weight.rows, dim = weight.columns;
    const int64_t own_channel = first + Product().row;
    const Across across;
    const Deep deep;
    Moments moments[4] = {};
    tiling.for_each_column(block, [&](const Place& column) {
      Product product;
      for (int64_t c = 0; c < dim; c += kDepth) {
        panels.rows.put(deep, weight.quad(first + deep.index, c + deep.depth));
        panels.columns.put(across, residual(in_channel(column, c + across.depth, dim)));
        product.add(panels, out - first);
      }
#pragma unroll
      for (int r = 0; r < 4; ++r) {
        const Place at = in_channel(column, own_channel + r, out);
        if (at.count) emit(at, product.values[r], moments[r]);
      }
    });
    if (!parts) return;
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const Moments total = reduce_lanes(moments[r], 1, kTileQuads);
      if (across.index == 0 && own_channel + r < out) {
        parts[(own_channel + r) * tiling.splits + tiling.split(block)] = total;
      }
    }
  }

  TSFAST_DEVICE void emit(const Place& at, const Quad& mixed, Moments& moments) const {
    Quad values = each([&](int i) { return mixed[i] + bias[at.middle]; });
    if (z) {
      store(z, at, values);
      values = rounded(values, z.dtype);
    }
    if (parts) {
      moments = moments + Moments::of(gelu(values), at.count);
    } else {
      store(y, at, norm.output(values, at.middle));
    }
  }
};

struct SecondNorm {
  Quads quads;
  Norm norm;
  Tensor z, y;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const Place at = quads.of_thread(block);
    if (at.count) store(y, at, norm.output(load(z, at), at.middle));
  }
};

}  // namespace

void patch_mixer_forward(In x, In depthwise_weight, In depthwise_bias, In gamma1, In beta1,
                         In pointwise_weight, In pointwise_bias, In gamma2, In beta2, In frozen1,
                         In frozen2, double eps1, double eps2, Out y, Out z, Out batch1,
                         Out batch2) {
  const int64_t dim = x.size[1], out = y.size[1];
  const Quads columns = columns_of(x);
  const Depthwise depthwise(x, depthwise_weight, depthwise_bias);
  const Norm norm1(batch1 ? batch1 : frozen1, gamma1, beta1, eps1);
  const Norm norm2(batch2 ? batch2 : frozen2, gamma2, beta2, eps2);
  if (batch1) {
    const int64_t splits = count_splits(columns.blocks(), dim);
    Moments* parts = workspace<Moments>(dim * splits);
    launch(dim * splits, BranchStatistics{depthwise, columns, splits, parts});
    merge_statistics(parts, splits, batch1);
  }
  const ChannelTiling tiling(columns, out);
  Moments* parts = batch2 ? workspace<Moments>(out * tiling.splits) : nullptr;
  launch(tiling.blocks(), Mix{tiling, Residual{depthwise, norm1}, Matrix(pointwise_weight),
                              pointwise_bias.as(), norm2, z, y, parts});
  if (batch2) {
    merge_statistics(parts, tiling.splits, batch2);
    launch(Quads(y).blocks(), SecondNorm{Quads(y), norm2, z, y});
  }
}

}  // namespace tsfast::gpu
