// Two narrow linear layers with an activation and dropout between them. The hidden values never
// leave the cache, and backward recomputes them.
#include "cpu/common/activation.h"
#include "cpu/linear/layer.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Dropout counts positions along padded hidden rows, so their pitch is the same on every build.
constexpr int64_t kHiddenUnit = 8;

// The draws for those rows. A mask has no bits for padding, so it is copied with each row in whole
// bytes.
struct PaddedDraws {
  Tensor draws;
  const Buffer<uint8_t> bytes;

  PaddedDraws(In given, int64_t rows, int64_t width)
      : draws(given),
        bytes(Dropout::is_mask(given) && width % 8 ? rows * divide_up(width, 8) + 8 : 0, kZeroed) {
    if (!bytes) return;
    const Dropout unpadded(given, 0);
    uint8_t* next = bytes;
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t i = 0; i < width; i += 8) *next++ = unpadded.mask_from(row * width + i);
    }
    draws.data = bytes;
  }
};

}  // namespace

void feed_forward_forward(In x, In weight1, In bias1, In weight2, In bias2, In draws, double rate,
                          int64_t kind, Out y) {
  const Linear up(weight1, bias1, kLanes, kHiddenUnit, false);
  const Linear down(weight2, bias2, kHiddenUnit, kLanes, false);
  const RowTiles tiles = tiles_of(x, weight1);
  const int64_t pitch = up.out_pitch;
  const PaddedDraws padded(draws, tiles.total, up.outputs);
  const Split split(tiles.count(), tiles.rows * (up.row_cost() + down.row_cost()));
  prefer_huge_pages(y);
  parallel(split, [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), ys(y, tiles.rows, down.outputs, down.out_pitch);
    const Buffer<float> hidden(tiles.rows * pitch), active(tiles.rows * pitch);
    Activation activation(kind, padded.draws, rate);
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t) {
      up.forward({xs.input(first, rows), up.inputs}, rows, hidden,
                 rows_to_prefetch(y, first, rows, down.outputs));
      activation.forward(hidden, nullptr, active, rows * pitch, first * pitch);
      down.forward({active, pitch}, rows, ys.output(first),
                   rows_to_prefetch(x, first + rows, rows, up.inputs));
      ys.commit(first, rows);
    });
  });
}

void feed_forward_backward(In x, In weight1, In bias1, In weight2, In draws, In dy, double rate,
                           int64_t kind, Out dx, Out dweight1, Out dbias1, Out dweight2,
                           Out dbias2) {
  const Linear up(weight1, bias1, kLanes, kHiddenUnit, true);
  const Linear down(weight2, {}, kHiddenUnit, kLanes, true);
  const RowTiles tiles = tiles_of(x, weight1);
  const int64_t pitch = up.out_pitch;
  const PaddedDraws padded(draws, tiles.total, up.outputs);
  const int64_t count = up.gradient_size() + down.gradient_size();
  const Split split =
      summing_split(tiles.count(), tiles.rows * (up.row_cost() + down.row_cost()), 4 * count);
  const PartialSums<float> partials(split, count);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x), dxs(dx, tiles.rows, up.inputs, up.in_pitch);
    StagedRows dys(dy, tiles.rows, down.outputs, down.out_pitch);
    const Buffer<float> hidden(tiles.rows * pitch), dhidden(tiles.rows * pitch + kLanes, kZeroed);
    Activation activation(kind, padded.draws, rate);
    RecentSums recent(partials, count);
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t chunk) {
      const Rows input{xs.input(first, rows), up.inputs};
      const float* gradient = dys.input(first, rows);
      float* sums = recent.for_item_of(chunk);
      up.forward(input, rows, hidden, rows_to_prefetch(dx, first, rows, up.inputs));
      down.backward(gradient, rows, dhidden);
      activation.backward(hidden, dhidden, dhidden, hidden, rows * pitch, first * pitch);
      down.add_gradients({hidden, pitch}, gradient, rows, sums + up.gradient_size(),
                         rows_to_prefetch(x, first + rows, rows, up.inputs));
      up.add_gradients(input, dhidden, rows, sums,
                       rows_to_prefetch(dy, first + rows, rows, down.outputs));
      if (dx) up.backward(dhidden, rows, dxs.output(first));
      dxs.commit(first, rows);
    });
  });
  const float* totals = partials.total();
  up.write_gradients(totals, dweight1, dbias1);
  down.write_gradients(totals + up.gradient_size(), dweight2, dbias2);
}

}  // namespace tsfast::TSFAST_ISA
