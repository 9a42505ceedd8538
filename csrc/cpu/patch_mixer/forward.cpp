// The mixer's forward pass. Each norm that uses the batch's statistics costs one more pass:
//   1. the statistics of gelu(depthwise(x));
//   2. h; z = pointwise(h), stored; the statistics of gelu(z);
//   3. y = norm2(gelu(z)).
// In float32, passes 1 and 2 stash their GELUs in z and y, which are unused until the next pass.
// Otherwise that pass computes them again.
#include "cpu/patch_mixer/depthwise.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

struct Moments {
  double count, mean, squares;  // `squares` sums the squared deviations from `mean`.

  // Chan's merge.
  void operator+=(const Moments& other) {
    const double shift = other.mean - mean, fraction = other.count / (count + other.count);
    squares += other.squares + shift * shift * count * fraction;
    mean += shift * fraction;
    count += other.count;
  }

  double variance() const { return squares < 0 ? 0 : squares / count; }
};

// Of the values less `center`. Accurate if their mean is no larger than their spread.
TSFAST_INLINE Moments moments_about(float center, const float* row, int64_t begin, int64_t end) {
  Vec total{}, squares{};
  for_each_unrolled(begin, end, [&](auto at) TSFAST_LAMBDA {
    const auto value = in_registers(at.masked(at.load(row) - center));
    total += sum_parts(value);
    squares += sum_parts(value * value);
  });
  const double count = end - begin, row_total = sum(total), mean = row_total * (1 / count);
  return {count, mean, sum(squares) - row_total * mean};
}

void add_moments(Moments* moments, const Tile& tile, const Band& band, const float* values) {
  tile.for_each_row(band, [&](int64_t channel, int64_t row) TSFAST_LAMBDA {
    tile.for_each_run([&](int64_t begin, int64_t end) TSFAST_LAMBDA {
      Moments run = moments_about(0, values + row, begin, end);
      if (!(run.count * run.mean * run.mean < run.squares)) {
        const float center = run.mean;
        run = moments_about(center, values + row, begin, end);
        run.mean += center;
      }
      moments[channel] += run;
    });
  });
}

// h = x + norm(values), in whole vectors.
void add_normalized(const Tile& tile, const Band& band, const float* x, const float* values,
                    const Norms& norms, float* h, int64_t pitch) {
  tile.for_each_row(band, [&](int64_t channel, int64_t row) TSFAST_LAMBDA {
    const Affine norm = norms[channel].affine();
    for_each_unrolled(0, tile.columns, [&](auto at) TSFAST_LAMBDA {
      at.whole().store(h + channel * pitch,
                       at.load(x + band.offset + row) + norm(at.load(values + row)));
    });
  });
}

// Sets a band of the tile `y`.
void normalize(const Tile& tile, const Band& band, const float* values, const Norms& norms,
               float* y) {
  tile.for_each_row(band, [&](int64_t channel, int64_t row) TSFAST_LAMBDA {
    const Affine norm = norms[channel].affine();
    for_each_unrolled(0, tile.columns, [&](auto at) TSFAST_LAMBDA {
      at.store(y + band.offset + row, norm(at.load(values + row)));
    });
  });
}

// Where a band can wait in an output for the next pass, or null.
float* stashed(const Tile& tile, const Band& band, Out tensor) {
  if (!tensor || band.first + band.rows > tensor.size[1]) return nullptr;
  float* rows = tile.stash(tensor).in_place(0);
  return rows ? rows + band.offset : nullptr;
}

void record(Norms& norms, const PartialSums<Moments>& partials) {
  const Moments* total = partials.total();
  for (int64_t c = 0; c < norms.channels(); ++c) {
    norms.record(c, total[c].mean, total[c].variance());
  }
}

// y = norm(gelu(z)), where the GELUs may be stashed in y already.
void write_output(const Tiling& tiling, const Split& split, In z, const Norms& norms,
                  bool is_stashed, Out y) {
  const int64_t out = y.size[1];
  parallel(split, [&](const Worker& worker) {
    const StagedTile z_stage(tiling, z, out), y_stage(tiling, y, out);
    const Buffer<float> scratch(tiling.band_size);
    worker.for_each([&](int64_t index, int64_t) {
      const Tile tile(tiling, index);
      const float* mixed = is_stashed ? nullptr : z_stage.input(tile);
      float* result = y_stage.output(tile);
      tile.for_each_band(out, [&](const Band& band) {
        if (!is_stashed) {
          gelu(mixed + band.offset, band.size, scratch, nullptr, tile.next(z, band.offset),
               tile.next(y, band.offset));
        }
        normalize(tile, band, is_stashed ? stashed(tile, band, y) : scratch, norms, result);
      });
      y_stage.commit(tile);
    });
  });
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

  Norms norms1(batch1 ? batch1 : frozen1, gamma1, beta1, eps1);
  Norms norms2(batch2 ? batch2 : frozen2, gamma2, beta2, eps2);
  if (batch1) {
    norms1.choose_levels(depthwise_bias);
    const PartialSums<Moments> partials(split, dim);
    parallel(split, [&](const Worker& worker) {
      const StagedTile x_stage(tiling, x, dim);
      DepthwiseBranch branch{tiling, depthwise_weight, depthwise_bias, norms1};
      const Buffer<float> scratch(tiling.band_size);
      worker.for_each([&](int64_t index, int64_t chunk) {
        const Tile tile(tiling, index);
        const float* input = x_stage.input(tile);
        tile.for_each_band(dim, [&](const Band& band) {
          float *kept = stashed(tile, band, z), *values = kept ? kept : scratch;
          branch.evaluate(tile, band, input, values, nullptr, tile.next(x, band.offset),
                          kept ? tile.next(z, band.offset) : PrefetchFrom{});
          add_moments(partials.of(chunk), tile, band, values);
        });
      });
    });
    record(norms1, partials);
  } else {
    norms1.read();
  }
  if (!batch2) norms2.read();

  // The bias joins the product as the weight of one more channel of h, which is all ones.
  const Buffer<float> weights(out * (dim + 1));
  read({pointwise_weight, 0, out, dim, dim, 1}, weights, dim + 1);
  for (int64_t c = 0; c < out; ++c) weights[c * (dim + 1) + dim] = pointwise_bias.as()[c];
  const PartialSums<Moments> partials(split, batch2 ? out : 0);
  parallel(split, [&](const Worker& worker) {
    const StagedTile x_stage(tiling, x, dim), z_stage(tiling, z, out), y_stage(tiling, y, out);
    DepthwiseBranch branch{tiling, depthwise_weight, depthwise_bias, norms1};
    const Buffer<float> scratch(tiling.band_size), h((dim + 1) * pitch);
    for (int64_t j = 0; j < pitch; j += kLanes) store(h + dim * pitch + j, splat(1));
    worker.for_each([&](int64_t index, int64_t chunk) {
      const Tile tile(tiling, index);
      const float* input = x_stage.input(tile);
      tile.for_each_band(dim, [&](const Band& band) {
        const float* kept = batch1 ? stashed(tile, band, z) : nullptr;
        if (!kept) branch.evaluate(tile, band, input, scratch, nullptr, {}, {});
        add_normalized(tile, band, input, kept ? kept : scratch, norms1, h, pitch);
      });
      float *mixed = z_stage.output(tile), *result = y_stage.output(tile);
      const PrefetchFrom next_x = tile.next(x, 0);
      multiply({weights, dim + 1, 1}, {h, pitch}, out, dim + 1, tile.columns, {}, mixed,
               tile.columns, {next_x.base, next_x.offset, dim * tile.columns});
      z_stage.commit_and_round(tile);
      tile.for_each_band(out, [&](const Band& band) {
        float *kept = batch2 ? stashed(tile, band, y) : nullptr, *values = kept ? kept : scratch;
        gelu(mixed + band.offset, band.size, values, nullptr, tile.next(z, band.offset),
             tile.next(y, band.offset));
        batch2 ? add_moments(partials.of(chunk), tile, band, values)
               : normalize(tile, band, values, norms2, result);
      });
      if (!batch2) y_stage.commit(tile);
    });
  });
  if (!batch2) return;

  record(norms2, partials);
  write_output(tiling, split, z, norms2, Tile(tiling, 0).stash(y).in_place(0) != nullptr, y);
}

void patch_mixer_output(In z, In gamma2, In beta2, In stats2, double eps2, Out y) {
  const Tiling tiling(z, 1);
  Norms norms(stats2, gamma2, beta2, eps2);
  norms.read();
  prefer_huge_pages(y);
  write_output(tiling, Split(tiling.tiles, 2 * z.size[1] * tiling.pitch), z, norms, false, y);
}

}  // namespace tsfast::TSFAST_ISA
