// The mixer's forward pass. Each norm that uses the batch's statistics costs one more pass:
//   1. the statistics of gelu(depthwise(x));
//   2. h, again; z = pointwise(h), stored; the statistics of gelu(z);
//   3. y = norm2(gelu(z)).
// Where a tile's rows lie whole in float32 outputs, passes 1 and 2 park their GELUs in z and y,
// which are unused until the next pass. Elsewhere that pass computes them again.
#include "common/primitives.h"
#include "cpu/kernels/matmul.h"
#include "cpu/kernels/mixer_tile.h"

namespace tsfast::TSFAST_ISA {
namespace {

struct Moments {
  double count, mean, squares;  // `squares` sums the squared deviations from `mean`.

  // Chan's merge.
  void operator+=(const Moments& other) {
    const double shift = other.mean - mean, share = other.count / (count + other.count);
    squares += other.squares + shift * shift * count * share;
    mean += shift * share;
    count += other.count;
  }
};

// The moments of a row's GELU, whose values it leaves in `scratch`.
Moments moments_of(const Tile& tile, const Gelu& gelu, float* scratch) {
  Vec total{};
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    const Pack value = tile.masked(j, gelu.value(j));
    store(scratch + j, value);
    total += fold(value);
  });
  const double count = tile.elements();
  const float rough_mean = sum(total) / count;
  Pack deviations = splat_pack(0), squares = splat_pack(0);
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    const Pack deviation = tile.masked(j, load_pack(scratch + j) - rough_mean);
    deviations = deviations + deviation;
    squares = deviation * deviation + squares;
  });
  const double correction = sum(fold(deviations)) / count;
  return {count, rough_mean + correction, sum(fold(squares)) - count * correction * correction};
}

void write_statistics(const Partials<Moments>& partials, Out stats) {
  const Moments* total = partials.total();
  const int64_t channels = stats.size[1];
  for (int64_t c = 0; c < channels; ++c) {
    stats.as()[c] = total[c].mean;
    stats.as()[channels + c] = total[c].squares < 0 ? 0 : total[c].squares / total[c].count;
  }
}

// Stands in for the Gelu that left these values.
struct Parked {
  const float* values;
  TSFAST_INLINE Pack value(int64_t j) const { return load_pack(values + j); }
};

// h = x + norm(gelu), over a row.
template <typename Activated>
void add_normalized(const Tile& tile, const float* x, const Activated& gelu, ChannelNorm norm,
                    float* h) {
  const float scale = norm.inverse_stdev * norm.gamma;
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    store(h + j, load_pack(x + j) + ((gelu.value(j) - norm.mean) * scale + norm.beta));
  });
}

// Sets a channel of y to norm(gelu). `scratch` is one row.
template <typename Activated>
void put_normalized(const Tile& tile, const Activated& gelu, ChannelNorm norm, Out y,
                    int64_t channel, float* scratch) {
  const float scale = norm.inverse_stdev * norm.gamma;
  float* row = tile.place(y, channel, scratch);
  tile.prefetch(y, channel);
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    store(row + j, (gelu.value(j) - norm.mean) * scale + norm.beta);
  });
  tile.put(y, channel, row);
}

}  // namespace

void patch_mixer_forward(In x, In depthwise_weight, In depthwise_bias, In gamma1, In beta1,
                         In pointwise_weight, In pointwise_bias, In gamma2, In beta2, In frozen1,
                         In frozen2, double eps1, double eps2, Out y, Out z, Out batch1,
                         Out batch2) {
  const Tiling tiling(x, depthwise_weight.size[2]);
  const int64_t dim = x.size[1], out = y.size[1], pitch = tiling.pitch;
  const Split split(tiling.tiles, 8 * (dim + out) * pitch);
  prefer_huge_pages(y);
  prefer_huge_pages(z);
  const auto parked_in_z = [&](const Tile& tile, int64_t channel) {
    return batch1 && channel < out ? tile.place(z, channel, nullptr) : nullptr;
  };

  if (batch1) {
    const Partials<Moments> partials(split, dim);
    parallel(split, [&](Share share) {
      Tile tile(tiling);
      DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
      const TileRows scratch(tiling, 1);
      share.for_each([&](int64_t index, int64_t chunk) {
        tile.move_to(index);
        for (int64_t c = 0; c < dim; ++c) {
          branch.evaluate(tile, c);
          float* kept = parked_in_z(tile, c);
          if (kept) tile.prefetch(z, c);
          partials.of(chunk)[c] += moments_of(tile, branch.gelu, kept ? kept : scratch[0]);
        }
      });
    });
    write_statistics(partials, batch1);
  }

  const Norms norms1(batch1 ? batch1 : frozen1, gamma1, beta1, eps1);
  const Norms frozen_norms2(frozen2 ? frozen2 : Tensor{nullptr, DType::kFloat32, {2, 0}}, gamma2,
                            beta2, eps2);
  const Partials<Moments> partials(split, out);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
    Gelu gelu(pitch);
    const TileRows scratch(tiling, 1), h(tiling, dim), mixed(tiling, kBlockRows);
    share.for_each([&](int64_t index, int64_t chunk) {
      tile.move_to(index);
      for (int64_t c = 0; c < dim; ++c) {
        if (const float* kept = parked_in_z(tile, c)) {
          add_normalized(tile, tile.view(x, c, scratch[0]), Parked{kept}, norms1[c], h[c]);
        } else {
          branch.evaluate(tile, c);
          add_normalized(tile, branch.input(), branch.gelu, norms1[c], h[c]);
        }
      }
      for (int64_t first = 0; first < out; first += kBlockRows) {
        const int64_t count = smaller(kBlockRows, out - first);
        const Upcoming next_parked{parked_in_z(tile, first), out * tiling.width,
                                   count * tiling.width};
        multiply({pointwise_weight.as() + first * dim, dim, 1}, {h[0], pitch}, count, dim,
                 tile.columns(), {}, mixed[0], pitch, next_parked);
        for (int64_t c = first; c < first + count; ++c) {
          float *product = mixed[c - first], *row = tile.place(z, c, product);
          const float bias = pointwise_bias.as()[c];
          tile.for_each_pack([&](int64_t j)
                                 TSFAST_LAMBDA { store(row + j, load_pack(product + j) + bias); });
          if (z) {
            tile.put_and_round(z, c, row);
            parked_in_z(tile, c) ? tile.prefetch_next_tile(x, c) : tile.prefetch(z, c);
          }
          gelu.evaluate(row, tile.columns());
          if (batch2) {
            tile.prefetch(y, c);
            partials.of(chunk)[c] += moments_of(tile, gelu, tile.place(y, c, scratch[0]));
          } else {
            put_normalized(tile, gelu, frozen_norms2[c], y, c, scratch[0]);
          }
        }
      }
    });
  });
  if (!batch2) return;

  write_statistics(partials, batch2);
  const Norms norms2(batch2, gamma2, beta2, eps2);
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    Gelu gelu(pitch);
    const TileRows scratch(tiling, 1);
    share.for_each([&](int64_t index, int64_t) {
      tile.move_to(index);
      for (int64_t c = 0; c < out; ++c) {
        if (const float* kept = tile.place(y, c, nullptr)) {
          put_normalized(tile, Parked{kept}, norms2[c], y, c, scratch[0]);
        } else {
          tile.prefetch(z, c);
          gelu.evaluate(tile.view(z, c, scratch[0]), tile.columns());
          put_normalized(tile, gelu, norms2[c], y, c, scratch[0]);
        }
      }
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
