// The mixer's backward passes, from the output to the input. With u = depthwise(x), neither u, h
// nor dz is stored. A norm's gradient needs sums over the whole batch, which ends a pass.
#include "cuda/common/specialize.cuh"
#include "cuda/patch_mixer/depthwise.cuh"
#include "cuda/patch_mixer/norm_gradient.cuh"
#include "cuda/patch_mixer/pointwise.cuh"

namespace tsfast::gpu {
namespace {

using NormParts = ChannelSums<NormSums<float>>;
using MergeNormSums = Merge<NormSums<double>, ChannelGradient>;

// The second norm's sums.
struct OutputSums {
  Tiling tiling;
  const float* means;
  Rows z, dy;
  NormParts parts;

  static constexpr int kResident = 4;
  using Shared = ChannelReduction<NormSums<float>>;

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int channel = tiling.channel(block);
    const ChannelNorm norm{channel < parts.channels ? means[channel] : 0, 1, 0};
    NormSums<float> sums{};
    tiling.for_each(block, channel, parts.channels, [&](const Coords& at) {
      if (!at.count) return;
      const auto z_bits = z.fetch(at.in(z), at.count), dy_bits = dy.fetch(at.in(dy), at.count);
      sums = sums + norm_terms(dy.widen(dy_bits), norm.centered(z.widen(z_bits)), at.count);
    });
    sums = shared.total(tiling, sums);
    if (tiling.rank() == 0 && channel < parts.channels) parts(channel, tiling.split(block)) = sums;
  }
};

struct MergeOutputSums {
  Tiling tiling;
  NormParts parts;
  NormGradient norm;
  ChannelGradient* through_norm;

  using Shared = MergeNormSums;

  TSFAST_DEVICE void run(Shared& merge, int block) const {
    const int channel = tiling.channel(block);
    merge(tiling, channel, parts, [&](const NormSums<double>& sums) {
      return through_norm[channel] = norm.finalize(channel, sums, true);
    });
  }
};

// dweight = dz x h^T, for one tile of the weight. The blocks of the first output tile are leaders:
// they also make dh = weight^T x dz, from all output channels, and the first norm's sums.
struct PointwiseGradient {
  Tiling tiling;
  int in_tiles;
  Depthwise depthwise;
  Norm norm1;
  Pointwise pointwise;
  const ChannelGradient* through_norm2;
  Rows z, dy, dh;
  NormParts parts;
  Partials dpointwise;

  static constexpr int kResident = 2;
  struct Shared {
    WeightTile weight;  // [o, c]
    ChannelTile dz, h, dh;
    Taps taps[kTileChannels];
  };

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    depthwise.common_case(fact);
    fact(z);
    fact(dy);
    fact(dh);
    fact(pointwise.passes, Passes::kOne);
    fact(pointwise.has_one_tile, true);
    fact(in_tiles, 1);
  }

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int dim = pointwise.dim(), out = pointwise.out(), split = tiling.split(block);
    const int first_in = tiling.group(block) % in_tiles * kTileChannels;
    const int first_out =
        pointwise.has_one_tile ? 0 : tiling.group(block) / in_tiles * kTileChannels;
    const bool is_leader = first_out == 0;
    const int channel = first_in + tile_row();
    Taps& taps = shared.taps[tile_row()];
    if (tile_column() == 0) taps = depthwise.taps_of(channel);
    __syncwarp();
    const ChannelNorm norm = norm1.of(channel);
    WeightGradient dweight(in_tile(first_out, out), in_tile(first_in, dim));
    NormSums<float> sums{};
    float dbias = 0;
    const auto stage = [&](int first) {
      pointwise.stage(first, first_in,
                      [&](int o, int c, auto four) { shared.weight.put(o, c, four); });
    };
    if (pointwise.has_one_tile) stage(0);
    tiling.for_each(block, 0, 1, [&](const Coords& columns) {
      const Coords at = columns.with_channel(channel, dim);
      auto mixed = channel_product();
      Segment centered{};
      pointwise.for_each_tile(first_out, is_leader ? out : 0, [&](int first) {
        if (!pointwise.has_one_tile) stage(first);
        const Coords output = columns.with_channel(first + tile_row(), out);
        const auto z_bits = z.fetch(output.in(z), output.count);
        const auto dy_bits = dy.fetch(output.in(dy), output.count);
        Segment h{}, dz{};
        if (first == first_out && at.count) {
          const auto [x, u] = depthwise(at, taps);
          centered = norm.centered(u);
          h = as_operand(norm.residual(x.own, centered, at.count), pointwise.passes);
        }
        shared.h.put(tile_row(), tile_column(), h);
        if (output.count) {
          const ChannelGradient through_norm = through_norm2[output.channel];
          dz = through_norm(z.widen(z_bits), dy.widen(dy_bits), output.count);
          if (first == first_out) dbias += sum(dz);
          dz = as_operand(dz, pointwise.passes);
        }
        shared.dz.put(tile_row(), tile_column(), dz);
        __syncthreads();
        if (first == first_out) dweight.add(shared.dz, shared.h, pointwise.passes);
        if (is_leader && first_in + mixed.row() < dim) {
          mixed.add(shared.weight, shared.dz, in_tile(first, out), pointwise.passes);
          mixed.store(shared.dh);
        }
        __syncthreads();
      });
      if (!is_leader || !at.count) return;
      const Segment grad = dh.store(at.in(dh), at.count, shared.dh.get(tile_row(), tile_column()));
      sums = sums + norm_terms(grad, centered, at.count);
    });
    dweight.store(dpointwise.first(split) + int64_t{first_out} * dim + first_in, dim);
    sums = reduce_lanes(sums, 1, kTileColumns / kSegment);
    dbias = reduce_lanes(dbias, 1, kTileColumns / kSegment);
    if (tile_column() != 0) return;
    if (is_leader && channel < dim) parts(channel, split) = sums;
    if (first_in == 0 && first_out + tile_row() < out) {
      dpointwise.second(split)[first_out + tile_row()] = dbias;
    }
  }
};

// A segment with its neighbours, from the lanes beside it. The whole warp must call it.
TSFAST_DEVICE Window with_neighbours(const Segment& own, int row_lanes) {
  const int place = lane_id() & (row_lanes - 1);
  const auto from = [&](int step, float value) {
    const float other = shuffle(value, lane_id() + step);
    return place + step >= 0 && place + step < row_lanes ? other : 0;
  };
  return {floats<kHalo>([&](int i) { return from(-1, own[kSegment - kHalo + i]); }), own,
          floats<kHalo>([&](int i) { return from(1, own[i]); })};
}

// du, and from it the gradients of the bias and the near taps, and dx = dh + depthwise^T(du).
// Unless rounds overlap, a thread reads only its own dh, which may then be dx.
struct DepthwiseGradient {
  Tiling tiling;
  NormParts parts;
  NormGradient norm;
  Depthwise depthwise;
  Rows dh, dx;
  Rows kept_du;  // Only for far taps.
  Partials ddepthwise;

  static constexpr int kResident = 4, kBias = kNearTaps;
  // Loop-carried state lies in shared memory, which leaves the registers for a fourth block.
  struct Shared {
    MergeNormSums merge;
    Taps taps[kSlots];
    float sums[kNearTaps + 1][kThreads];
    ChannelReduction<Floats<kNearTaps + 1>> reduction;
  };

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    depthwise.common_case(fact);
    fact(dh);
    fact(dx);
  }

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int channel = tiling.channel(block);
    const Taps& taps = shared.taps[tiling.slot()];
    const ChannelGradient& through_norm =
        shared.merge(tiling, channel, parts, [&](const NormSums<double>& sums) {
          shared.taps[tiling.slot()] = depthwise.taps_of(channel);
          return norm.finalize(channel, sums, tiling.split(block) == 0);
        });
    const auto sum_of = [&](int tap) -> float& { return shared.sums[tap][thread_id()]; };
    repeat<kNearTaps + 1>([&](int tap) { sum_of(tap) = 0; });
    tiling.for_each(block, channel, depthwise.channels, [&](Coords at) {
      asm volatile("" : "+r"(at.channel));  // Or nvcc keeps each tensor's offset, and spills.
      Segment grad{}, du{};
      if (at.count) {
        const auto dh_bits = dh.fetch(at.in(dh), at.count);
        const auto result = depthwise(at, taps);
        grad = dh.widen(dh_bits);
        du = through_norm(result.u, grad, at.count);
        if (tiling.owns()) {
          sum_of(kBias) += sum(du);
          depthwise.for_each_near(
              [&](int tap, int offset) { sum_of(tap) += dot(du, result.x.shifted(offset)); });
        }
      }
      const Window around = with_neighbours(du, tiling.row_lanes());
      if (!at.count || !tiling.owns()) return;
      dx.store(at.in(dx), at.count, depthwise.add_near<-1>(grad, taps, around));
      if (depthwise.has_far) kept_du.store(at.in(kept_du), at.count, du);
    });
    asm volatile("" : "+r"(block));  // Makes nvcc recompute the split, to free a register.
    Floats<kNearTaps + 1> sums;
    repeat<kNearTaps + 1>([&](int tap) { sums[tap] = sum_of(tap); });
    sums = shared.reduction.total(tiling, sums);
    if (tiling.rank() != 0 || channel >= depthwise.channels) return;
    ddepthwise.second(tiling.split(block))[channel] = sums[kBias];
    depthwise.for_each_near([&](int tap, int offset) {
      ddepthwise.first(tiling.split(block))[depthwise.index(channel, offset)] = sums[tap];
    });
  }
};

// The far taps' gradients, eight offsets to a block. The blocks of the first eight complete dx.
struct FarTapGradient {
  Tiling tiling;
  Depthwise depthwise;
  Rows du, dx;
  Partials ddepthwise;

  static constexpr int kResident = 4;
  using Shared = ChannelReduction<Floats<kSegment>>;

  int64_t blocks() const {
    return int64_t{tiling.blocks()} *
           ((depthwise.taps / 2 - depthwise.first_shift()) / kSegment + 1);
  }

  TSFAST_DEVICE void run(Shared& shared, int64_t index) const {
    const int block = index % tiling.blocks(), channel = tiling.channel(block);
    const int shift = depthwise.first_shift() + index / tiling.blocks() * kSegment;
    Floats<kSegment> sums{};
    tiling.for_each(block, channel, depthwise.channels, [&](const Coords& at) {
      if (!at.count || !tiling.owns()) return;
      const Segment grad = du.load(at.in(du), at.count);
      const Segment here = Depthwise::beside(depthwise.x, at, shift);
      const Segment next = Depthwise::beside(depthwise.x, at, shift + kSegment);
      repeat<kSegment>([&](int by) { sums[by] += dot(grad, Depthwise::between(here, next, by)); });
      if (shift != depthwise.first_shift()) return;
      dx.store(at.in(dx), at.count, depthwise.add_far<-1>(dx.load(at.in(dx), at.count), du, at));
    });
    sums = shared.total(tiling, sums);
    if (tiling.rank() != 0 || channel >= depthwise.channels) return;
    repeat<kSegment>([&](int by) {
      if (!depthwise.is_far(shift + by)) return;
      ddepthwise.first(tiling.split(block))[depthwise.index(channel, shift + by)] = sums[by];
    });
  }
};

Rows workspace_like(Tensor dense, DType dtype) {
  dense.data = workspace(ceil_div(numel(dense), dtype == DType::kFloat32 ? 1 : 2));
  dense.dtype = dtype;
  return {dense, 3};
}

}  // namespace

void patch_mixer_backward(In x, In z, In dy, In depthwise_weight, In depthwise_bias, In gamma1,
                          In beta1, In pointwise_weight, In gamma2, In stats1, In stats2,
                          double eps1, double eps2, bool from_batch1, bool from_batch2, Out dx,
                          Out ddepthwise_weight, Out ddepthwise_bias, Out dgamma1, Out dbeta1,
                          Out dpointwise_weight, Out dpointwise_bias, Out dgamma2, Out dbeta2) {
  const Tiling outputs = Tiling::by_channel(z, OutputSums::kResident);
  const Tiling inputs = Tiling::by_channel(x, DepthwiseGradient::kResident, /*overlapping=*/true);
  const int dim = x.size[1], out = z.size[1], in_tiles = ceil_div(dim, kTileChannels);
  const Tiling tiles =
      Tiling::by_tile(x, in_tiles * ceil_div(out, kTileChannels), PointwiseGradient::kResident);
  const Depthwise depthwise(x, depthwise_weight, depthwise_bias);
  const double inverse_count = 1.0 / (x.size[0] * x.size[2]);
  const Norm norm1(stats1, gamma1, beta1, eps1), norm2(stats2, gamma2, {}, eps2);
  const NormGradient dnorm1{norm1, dgamma1.as(), dbeta1.as(), from_batch1, inverse_count};
  const NormGradient dnorm2{norm2, dgamma2.as(), dbeta2.as(), from_batch2, inverse_count};
  const Rows z_rows(z, 3), dy_rows(dy, 3), dx_rows(dx, 3);
  const Rows dh = inputs.overlaps() ? workspace_like(dx, dx.dtype) : dx_rows;
  const Rows du = depthwise.has_far ? workspace_like(dx, DType::kFloat32) : Rows({}, 3);
  auto* through_norm2 = workspace<ChannelGradient>(out);
  auto* buffer = workspace<NormSums<float>>(
      max64(int64_t{out} * outputs.splits(), int64_t{dim} * tiles.splits()));
  const NormParts parts2{buffer, out, outputs.splits()}, parts1{buffer, dim, tiles.splits()};
  const Partials dpointwise(tiles.splits(), dpointwise_weight, dpointwise_bias);
  const Partials ddepthwise(inputs.splits(), ddepthwise_weight, ddepthwise_bias);

  launch(outputs.blocks(), OutputSums{outputs, norm2.means, z_rows, dy_rows, parts2});
  launch(outputs.groups(), MergeOutputSums{outputs, parts2, dnorm2, through_norm2});
  launch_specialized(
      tiles.blocks(),
      PointwiseGradient{tiles, in_tiles, depthwise, norm1, Pointwise(pointwise_weight, x.dtype),
                        through_norm2, z_rows, dy_rows, dh, parts1, dpointwise});
  launch_specialized(inputs.blocks(), DepthwiseGradient{inputs, parts1, dnorm1, depthwise, dh,
                                                        dx_rows, du, ddepthwise});
  if (depthwise.has_far) {
    const FarTapGradient far{inputs, depthwise, du, dx_rows, ddepthwise};
    launch(far.blocks(), far);
  }
  dpointwise.finish(ddepthwise);
}

}  // namespace tsfast::gpu
