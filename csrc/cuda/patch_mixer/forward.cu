// The mixer's forward passes: the depthwise branch's statistics; the mix, with its statistics; the
// second norm. With frozen statistics the mix alone does it all.
#include "cuda/common/specialize.cuh"
#include "cuda/patch_mixer/depthwise.cuh"
#include "cuda/patch_mixer/moments.cuh"
#include "cuda/patch_mixer/norm.cuh"
#include "cuda/patch_mixer/pointwise.cuh"

namespace tsfast::gpu {
namespace {

// The moments of gelu(depthwise(x)).
struct BranchMoments {
  Tiling tiling;
  Depthwise depthwise;
  ChannelSums<Moments> parts;

  static constexpr int kResident = 4;
  using Shared = ChannelReduction<Moments>;

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    depthwise.common_case(fact);
  }

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int channel = tiling.channel(block);
    const Taps taps = depthwise.taps_of(channel);
    MomentSums sums;
    tiling.for_each(block, channel, parts.channels, [&](const Coords& at) {
      if (at.count) sums.add(gelu(depthwise(at, taps).u), at.count);
    });
    const Moments total = shared.total(tiling, sums.moments());
    if (tiling.rank() == 0 && channel < parts.channels) parts(channel, tiling.split(block)) = total;
  }
};

// z = weight x h + bias, for one tile of output channels. It gathers the moments of gelu(z) if it
// has `parts`, and else writes y.
struct Mix {
  Tiling tiling;
  Depthwise depthwise;
  Norm norm1;
  Pointwise pointwise;
  const float* bias;
  Norm norm2;
  Rows z, y;
  ChannelSums<Moments> parts;

  static constexpr int kResident = 3;
  struct Shared {
    WeightTile weight;  // [c, o]
    ChannelTile h, mixed;
  };

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    depthwise.common_case(fact);
    fact(z);
    fact(y);
    fact(pointwise.passes, Passes::kOne);
    fact(pointwise.has_one_tile, true);
  }

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int dim = pointwise.dim(), out = pointwise.out();
    const int first_out = tiling.group(block) * kTileChannels, channel = first_out + tile_row();
    const float own_bias = channel < out ? bias[channel] : 0;
    Taps taps;
    ChannelNorm first_norm;
    const auto prepare = [&](int first) {
      taps = depthwise.taps_of(first + tile_row());
      first_norm = norm1.of(first + tile_row());
      pointwise.stage(first_out, first,
                      [&](int o, int c, auto four) { shared.weight.put_column(c, o, four); });
    };
    if (pointwise.has_one_tile) prepare(0);
    MomentSums sums;
    tiling.for_each(block, 0, 1, [&](const Coords& columns) {
      auto mixed = channel_product();
      pointwise.for_each_tile(0, dim, [&](int first) {
        if (!pointwise.has_one_tile) prepare(first);
        const Coords at = columns.with_channel(first + tile_row(), dim);
        Segment h{};
        if (at.count) {
          const auto [x, u] = depthwise(at, taps);
          h = first_norm.residual(x.own, first_norm.centered(u), at.count);
          h = as_operand(h, pointwise.passes);
        }
        shared.h.put(tile_row(), tile_column(), h);
        __syncthreads();
        if (first_out + mixed.row() < out) {
          mixed.add(shared.weight, shared.h, in_tile(first, dim), pointwise.passes);
          mixed.store(shared.mixed);
        }
        __syncthreads();
      });
      const Coords at = columns.with_channel(channel, out);
      if (!at.count) return;
      const Segment products = shared.mixed.get(tile_row(), tile_column());
      emit(at, floats([&](int i) { return products[i] + own_bias; }), sums);
    });
    if (!parts.data) return;
    const Moments total = reduce_lanes(sums.moments(), 1, kTileColumns / kSegment);
    if (tile_column() == 0 && channel < out) parts(channel, tiling.split(block)) = total;
  }

  TSFAST_DEVICE void emit(const Coords& at, Segment values, MomentSums& sums) const {
    if (z) values = z.store(at.in(z), at.count, values);
    if (parts.data) return sums.add(gelu(values), at.count);
    const ChannelNorm norm = norm2.of(at.channel);
    y.store(at.in(y), at.count, norm.output(norm.centered(values)));
  }
};

// Merges a norm's moments into its statistics. Given z, it goes on to y = norm(gelu(z)).
struct FinishNorm {
  Tiling tiling;
  ChannelSums<Moments> parts;
  Norm norm;
  Rows z, y;

  static constexpr int kResident = 4;
  using Shared = Merge<Moments, ChannelNorm>;

  TSFAST_DEVICE void run(Shared& merge, int block) const {
    const int channel = tiling.channel(block);
    const ChannelNorm own = merge(tiling, channel, parts, [&](const Moments& total) {
      if (tiling.split(block) == 0) {
        norm.means[channel] = total.mean();
        norm.variances[channel] = total.variance();
      }
      return norm.with(channel, total.mean(), total.variance());
    });
    if (!z) return;
    tiling.for_each(block, channel, norm.channels, [&](const Coords& at) {
      if (!at.count) return;
      y.store(at.in(y), at.count, own.output(own.centered(z.load(at.in(z), at.count))));
    });
  }
};

}  // namespace

void patch_mixer_forward(In x, In depthwise_weight, In depthwise_bias, In gamma1, In beta1,
                         In pointwise_weight, In pointwise_bias, In gamma2, In beta2, In frozen1,
                         In frozen2, double eps1, double eps2, Out y, Out z, Out batch1,
                         Out batch2) {
  const Tiling inputs = Tiling::by_channel(x, BranchMoments::kResident);
  const Tiling outputs = Tiling::by_channel(y, FinishNorm::kResident);
  const int dim = x.size[1], out = y.size[1];
  const Tiling tiles = Tiling::by_tile(x, ceil_div(out, kTileChannels), Mix::kResident);
  const Depthwise depthwise(x, depthwise_weight, depthwise_bias);
  const Norm norm1(batch1 ? batch1 : frozen1, gamma1, beta1, eps1);
  const Norm norm2(batch2 ? batch2 : frozen2, gamma2, beta2, eps2);
  const Rows z_rows(z, 3), y_rows(y, 3), none({}, 3);
  const int64_t max_parts = max64(int64_t{dim} * inputs.splits(), int64_t{out} * tiles.splits());
  Moments* buffer = batch1 || batch2 ? workspace<Moments>(max_parts) : nullptr;
  if (batch1) {
    const ChannelSums<Moments> parts{buffer, dim, inputs.splits()};
    launch_specialized(inputs.blocks(), BranchMoments{inputs, depthwise, parts});
    launch(inputs.groups(), FinishNorm{inputs, parts, norm1, none, none});
  }
  const ChannelSums<Moments> parts{batch2 ? buffer : nullptr, out, tiles.splits()};
  launch_specialized(tiles.blocks(),
                     Mix{tiles, depthwise, norm1, Pointwise(pointwise_weight, x.dtype),
                         pointwise_bias.as(), norm2, z_rows, y_rows, parts});
  if (batch2) launch(outputs.blocks(), FinishNorm{outputs, parts, norm2, z_rows, y_rows});
}

}  // namespace tsfast::gpu
