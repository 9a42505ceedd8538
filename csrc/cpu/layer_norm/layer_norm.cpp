// Layer norm over short rows. Each step runs over a whole tile before the next begins, so that one
// row's sums and square root do not wait for one another. Backward measures the rows again.
#include "cpu/common/rows.h"

namespace tsfast::TSFAST_ISA {
namespace {

// One thread's deviations from the mean, and 1 / stdev, for the rows of a tile.
struct Standardizer {
  const RowTiles tiles;
  const double eps;
  const Buffer<float> all_deviations{tiles.rows * tiles.pitch};
  const Buffer<float> scales{round_up(tiles.rows, kLanes), kZeroed};

  // Rows are summed about their first value, so that a large mean costs no digits. On the way,
  // `scales` holds their means and then their sums of squares.
  void measure(const float* x, int64_t rows) const {
    const int64_t width = tiles.width;
    const float inverse_width = 1.0 / width;
    for (int64_t row = 0; row < rows; ++row) {
      const float* values = x + row * width;
      scales[row] =
          inverse_width * row_sum(width, [=](auto at) { return at.load(values) - values[0]; });
    }
    for (int64_t row = 0; row < rows; ++row) {
      const float *values = x + row * width, first = values[0], offset = scales[row];
      float* out = deviations(row);
      scales[row] = row_sum(width, [=](auto at) {
        const Vec deviation = at.load(values) - first - offset;
        store(out + at.offset, deviation);
        return deviation * deviation;
      });
    }
    for (int64_t row = 0; row < rows; row += kLanes) {
      store(scales + row, 1 / sqrt(load(scales + row) * inverse_width + static_cast<float>(eps)));
    }
  }

  // Padded to whole vectors.
  float* deviations(int64_t row) const { return all_deviations + row * tiles.pitch; }
  float scale(int64_t row) const { return scales[row]; }
};

// A weight or a bias, padded to whole vectors.
struct Parameter : Buffer<float> {
  Parameter(const RowTiles& tiles, In given, float neutral) : Buffer(tiles.pitch, kZeroed) {
    for (int64_t j = 0; j < tiles.width; ++j) (*this)[j] = given ? given.as()[j] : neutral;
  }
};

}  // namespace

void layer_norm_forward(In x, In weight, In bias, int64_t width, double eps, Out y) {
  const RowTiles tiles(x, width);
  const Parameter weights(tiles, weight, 1), biases(tiles, bias, 0);
  const float *gain = weights, *shift = biases;
  prefer_huge_pages(y);
  parallel(Split(tiles.count(), tiles.cost()), [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), ys = tiles.stage(y);
    const Standardizer standardizer{tiles, eps};
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t) {
      standardizer.measure(xs.input(first, rows), rows);
      float* out = ys.output(first);
      for (int64_t row = 0; row < rows; ++row, out += width) {
        const float *deviations = standardizer.deviations(row), scale = standardizer.scale(row);
        for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
          const int64_t j = at.offset;
          at.store(out, load(deviations + j) * scale * load(gain + j) + load(shift + j));
        });
      }
      ys.commit(first, rows);
    });
  });
}

void layer_norm_backward(In x, In weight, In dy, double eps, Out dx, Out dweight, Out dbias) {
  const int64_t width = dweight.size[0];
  const RowTiles tiles(x, width);
  const Parameter weights(tiles, weight, 1);
  const float *gain = weights, inverse_width = 1.0 / width;
  const Split split = summing_split(tiles.count(), tiles.cost(), 2 * tiles.pitch);
  const PartialSums<float> partials(split, 2 * tiles.pitch);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), dys = tiles.stage(dy), dxs = tiles.stage(dx);
    const Standardizer standardizer{tiles, eps};
    const Buffer<float> means(tiles.rows), slopes(tiles.rows);
    RecentSums recent(partials, 2 * tiles.pitch);
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t chunk) {
      standardizer.measure(xs.input(first, rows), rows);
      const float* gradients = dys.input(first, rows);
      for (int64_t row = 0; row < rows; ++row) {
        const float *g = gradients + row * width, scale = standardizer.scale(row);
        float* standard = standardizer.deviations(row);
        Vec sum_g{}, sum_products{};
        for_each_vector(width, [&](auto at) TSFAST_LAMBDA {
          const Vec value = at.masked(load(standard + at.offset) * scale);
          const Vec term = at.load(g) * load(gain + at.offset);
          store(standard + at.offset, value);
          sum_g += term;
          sum_products += term * value;
        });
        means[row] = sum(sum_g) * inverse_width;
        slopes[row] = sum(sum_products) * inverse_width;
      }
      float* sums = recent.for_item_of(chunk);
      for_each_vector(width, [&](auto at) TSFAST_LAMBDA {
        const auto gradient = [&](int64_t row) { return at.load(gradients + row * width); };
        const Vec sum_g = column_sum(rows, gradient);
        const Vec sum_products = column_sum(rows, [&](int64_t row) {
          return gradient(row) * load(standardizer.deviations(row) + at.offset);
        });
        float* own = sums + at.offset;
        store(own, load(own) + sum_products);
        store(own + tiles.pitch, load(own + tiles.pitch) + sum_g);
      });
      float* out = dxs.output(first);
      for (int64_t row = 0; row < rows; ++row, out += width, gradients += width) {
        const float *standard = standardizer.deviations(row), scale = standardizer.scale(row);
        const float mean = means[row], slope = slopes[row];
        for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
          const Vec term = at.load(gradients) * load(gain + at.offset);
          at.store(out, (term - mean - load(standard + at.offset) * slope) * scale);
        });
      }
      dxs.commit(first, rows);
    });
  });
  const float* totals = partials.total();
  std::memcpy(dweight.data, totals, width * sizeof(float));
  std::memcpy(dbias.data, totals + tiles.pitch, width * sizeof(float));
}

}  // namespace tsfast::TSFAST_ISA
