// x * softmax(logits) over short rows. Backward recomputes the softmax.
#include "cpu/common/rows.h"
#include "cpu/simd/exponential.h"

namespace tsfast::TSFAST_ISA {
namespace {

TSFAST_INLINE float highest_of(const float* row, int64_t width) {
  Vec best = splat(row[0]);
  for_each_vector(
      width, [&](auto at) TSFAST_LAMBDA { best = at.active() ? kMax(best, at.load(row)) : best; });
  return reduce(best, kMax);
}

// One thread's softmax of a tile, as powers and the scale of each row.
struct Softmax {
  const RowTiles& tiles;
  StagedRows staged_logits;
  const Buffer<float> all_powers{tiles.rows * tiles.pitch}, scales{tiles.rows};

  void compute(int64_t first, int64_t rows) {
    const int64_t width = tiles.width, pitch = tiles.pitch;
    const float* logits = staged_logits.input(first, rows);
    float* powers = all_powers;
    for (int64_t row = 0; row < rows; ++row, logits += width) {
      const float highest = highest_of(logits, width);
      for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
        const Vec exponent = to_base_two(at.load(logits) - highest);
        store(powers + row * pitch + at.offset, at.masked(exponent));
      });
    }
    for (int64_t j = 0; j < rows * pitch; j += kLanes) {
      store(powers + j, power_of_two(load(powers + j)));
    }
    for (int64_t row = 0; row < rows; ++row, powers += pitch) {
      scales[row] = 1 / row_sum(width, [=](auto at) { return load(powers + at.offset); });
    }
  }

  // A function from a span of the row to its weights.
  TSFAST_INLINE auto of(int64_t row) const {
    const float *powers = all_powers + row * tiles.pitch, scale = scales[row];
    return [=](auto at) TSFAST_LAMBDA { return load(powers + at.offset) * scale; };
  }
};

}  // namespace

void softmax_gate_forward(In x, In logits, int64_t width, Out y) {
  const RowTiles tiles(x, width);
  prefer_huge_pages(y);
  parallel(Split(tiles.count(), tiles.cost()), [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), ys = tiles.stage(y);
    Softmax softmax{tiles, tiles.stage(logits)};
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t) {
      softmax.compute(first, rows);
      const float* values = xs.input(first, rows);
      float* out = ys.output(first);
      for (int64_t row = 0; row < rows; ++row, values += width, out += width) {
        const auto weights = softmax.of(row);
        for_each_vector(
            width, [=](auto at) TSFAST_LAMBDA { at.store(out, at.load(values) * weights(at)); });
      }
      ys.commit(first, rows);
    });
  });
}

void softmax_gate_backward(In x, In logits, In dy, int64_t width, Out dx, Out dlogits) {
  const RowTiles tiles(x, width);
  prefer_huge_pages(dx);
  prefer_huge_pages(dlogits);
  parallel(Split(tiles.count(), tiles.cost()), [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), dys = tiles.stage(dy);
    StagedRows dxs = tiles.stage(dx), dlogit_rows = tiles.stage(dlogits);
    const Buffer<float> scratch(tiles.pitch);
    float* dweights = scratch;
    Softmax softmax{tiles, tiles.stage(logits)};
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t) {
      softmax.compute(first, rows);
      const float *values = xs.input(first, rows), *gradients = dys.input(first, rows);
      float *to_x = dxs.output(first), *to_logits = dlogit_rows.output(first);
      for (int64_t row = 0, start = 0; row < rows; ++row, start += width) {
        const auto weights = softmax.of(row);
        // Stored, and so rounded once for both uses: where a weight is 1, the two must cancel.
        const float mean = row_sum(width, [=](auto at) {
          const Vec dweight = at.load(gradients + start) * at.load(values + start);
          store(dweights + at.offset, dweight);
          return dweight * weights(at);
        });
        for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
          const Vec weight = weights(at), dlogit = (load(dweights + at.offset) - mean) * weight;
          at.store(to_x + start, at.load(gradients + start) * weight);
          at.store(to_logits + start, dlogit);
        });
      }
      dxs.commit(first, rows);
      dlogit_rows.commit(first, rows);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
