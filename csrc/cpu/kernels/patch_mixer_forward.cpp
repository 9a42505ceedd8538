// The mixer's forward pass. Each norm that uses the batch's statistics costs one more pass:
//   1. the statistics of gelu(depthwise(x)), and again for any channel that needs a level;
//   2. h, again; z = pointwise(h), stored; the statistics of gelu(z);
//   3. y = norm2(gelu(z)).
// Where a tile's rows lie whole in float32 outputs, passes 1 and 2 park their GELUs in z and y,
// which are unused until the next pass. Elsewhere that pass computes them again.
#include "common/primitives.h"
#include "cpu/kernels/matmul.h"
#include "cpu/kernels/mixer_depthwise.h"
#include "cpu/kernels/mixer_norms.h"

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

  double variance() const { return squares < 0 ? 0 : squares / count; }
};

// The moments of the `count` values between two columns, which it leaves in `scratch`.
template <typename Activated>
Moments moments_of(const Tile& tile, const Activated& gelu, int64_t begin, int64_t end,
                   double count, float* scratch) {
  Vec total{};
  tile.for_each_pack(begin, end, [&](int64_t j) TSFAST_LAMBDA {
    const Pack value = tile.masked(j, gelu.value(j));
    store(scratch + j, value);
    total += fold(value);
  });
  const double plain_mean = sum(total) / count;
  const float rough_mean = plain_mean;
  Pack deviations = splat_pack(0), squares = splat_pack(0);
  tile.for_each_pack(begin, end, [&](int64_t j) TSFAST_LAMBDA {
    const Pack deviation = tile.masked(j, load_pack(scratch + j) - rough_mean);
    deviations = deviations + deviation;
    squares = deviation * deviation + squares;
  });
  const double correction = sum(fold(deviations)) / count;
  const double spread = sum(fold(squares)) - count * correction * correction;
  // Subtracted from larger values, a small mean loses the same low bits each time.
  const bool small = count * plain_mean * plain_mean < spread;
  return {count, small ? plain_mean : rough_mean + correction, spread};
}

template <typename Activated>
void add_moments(Moments& moments, const Tile& tile, const Activated& gelu, float* scratch) {
  tile.for_each_piece([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
    moments += moments_of(tile, gelu, begin, end, smaller(end, tile.elements()) - begin, scratch);
  });
}

// Stands in for the Gelu that left these values.
struct Parked {
  const float* values;
  TSFAST_INLINE Pack value(int64_t j) const { return load_pack(values + j); }
};

// h = x + norm(gelu), over a row. The second norm can magnify any bias in it.
template <typename Activated>
void add_normalized(const Tile& tile, const float* x, const Activated& gelu, Affine norm,
                    float* h) {
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    store(h + j,
          load_pack(x + j) + multiply_add(gelu.value(j) - norm.center, norm.scale, norm.shift));
  });
}

// Sets a channel of y to norm(gelu). `scratch` is one row.
template <typename Activated>
void put_normalized(const Tile& tile, const Activated& gelu, Affine norm, Out y, int64_t channel,
                    float* scratch) {
  float* row = tile.place(y, channel, scratch);
  tile.prefetch(y, channel);
  tile.for_each_pack([&](int64_t j) TSFAST_LAMBDA {
    store(row + j, (gelu.value(j) - norm.center) * norm.scale + norm.shift);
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

  Norms norms1(batch1 ? batch1 : frozen1, gamma1, beta1, eps1);
  Norms norms2(batch2 ? batch2 : frozen2, gamma2, beta2, eps2);
  const auto measure_depthwise = [&](bool only_leveled) {
    const auto wanted = [&](int64_t c) { return !only_leveled || norms1[c].level != 0; };
    const Partials<Moments> partials(split, dim);
    parallel(split, [&](Share share) {
      Tile tile(tiling);
      DepthwiseBranch branch(tiling, x, depthwise_weight, depthwise_bias);
      const TileRows scratch(tiling, 1);
      share.for_each([&](int64_t index, int64_t chunk) {
        tile.move_to(index);
        for (int64_t c = 0; c < dim; ++c) {
          if (!wanted(c)) continue;
          branch.evaluate(tile, c, norms1[c].level);
          float* kept = parked_in_z(tile, c);
          if (kept) tile.prefetch(z, c);
          add_moments(partials.of(chunk)[c], tile, branch, kept ? kept : scratch[0]);
        }
      });
    });
    const Moments* total = partials.total();
    for (int64_t c = 0; c < dim; ++c) {
      if (wanted(c)) norms1.record(c, total[c].mean, total[c].variance());
    }
  };
  if (batch1) {
    measure_depthwise(false);
    if (norms1.choose_levels()) measure_depthwise(true);
  } else {
    norms1.read();
  }
  if (!batch2) norms2.read();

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
          add_normalized(tile, tile.view(x, c, scratch[0]), Parked{kept}, norms1[c].affine(), h[c]);
        } else {
          branch.evaluate(tile, c, norms1[c].level);
          add_normalized(tile, branch.input(), branch, norms1[c].affine(), h[c]);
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
            add_moments(partials.of(chunk)[c], tile, gelu, tile.place(y, c, scratch[0]));
          } else {
            put_normalized(tile, gelu, norms2[c].affine(), y, c, scratch[0]);
          }
        }
      }
    });
  });
  if (!batch2) return;

  const Moments* total = partials.total();
  for (int64_t c = 0; c < out; ++c) norms2.record(c, total[c].mean, total[c].variance());
  parallel(split, [&](Share share) {
    Tile tile(tiling);
    Gelu gelu(pitch);
    const TileRows scratch(tiling, 1);
    share.for_each([&](int64_t index, int64_t) {
      tile.move_to(index);
      for (int64_t c = 0; c < out; ++c) {
        if (const float* kept = tile.place(y, c, nullptr)) {
          put_normalized(tile, Parked{kept}, norms2[c].affine(), y, c, scratch[0]);
        } else {
          tile.prefetch(z, c);
          gelu.evaluate(tile.view(z, c, scratch[0]), tile.columns());
          put_normalized(tile, gelu, norms2[c].affine(), y, c, scratch[0]);
        }
      }
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
