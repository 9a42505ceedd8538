// A narrow linear layer, and the copy that a wide one's gradient needs.
#include "cpu/linear/layer.h"

namespace tsfast::TSFAST_ISA {

void linear_forward(In x, In weight, In bias, Out y) {
  const Linear layer(weight, bias, kLanes, kLanes, false);
  const RowTiles tiles = tiles_of(x, weight);
  prefer_huge_pages(y);
  parallel(Split(tiles.count(), tiles.rows * layer.row_cost()), [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x);
    StagedRows ys(y, tiles.rows, layer.outputs, layer.out_pitch);
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t) {
      layer.forward({xs.input(first, rows), layer.inputs}, rows, ys.output(first),
                    rows_to_prefetch(x, first + rows, rows, layer.inputs));
      ys.commit(first, rows);
    });
  });
}

void linear_backward(In x, In weight, In dy, Out dx, Out dweight, Out dbias) {
  const Linear layer(weight, {}, kLanes, kLanes, true);
  const RowTiles tiles = tiles_of(x, weight);
  const int64_t count = layer.gradient_size();
  const Split split = summing_split(tiles.count(), tiles.rows * layer.row_cost(), 4 * count);
  const PartialSums<float> partials(split, count);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    StagedRows xs = tiles.stage(x);
    StagedRows dys(dy, tiles.rows, layer.outputs, layer.out_pitch);
    StagedRows dxs(dx, tiles.rows, layer.inputs, layer.in_pitch);
    RecentSums recent(partials, count);
    tiles.for_each(worker, [&](int64_t first, int64_t rows, int64_t chunk) {
      const float* gradient = dys.input(first, rows);
      if (dx)
        layer.backward(gradient, rows, dxs.output(first),
                       rows_to_prefetch(x, first, rows, layer.inputs));
      dxs.commit(first, rows);
      if (!dweight) return;
      layer.add_gradients({xs.input(first, rows), layer.inputs}, gradient, rows,
                          recent.for_item_of(chunk),
                          rows_to_prefetch(dy, first + rows, rows, layer.outputs));
    });
  });
  if (dweight) layer.write_gradients(partials.total(), dweight, dbias);
}

// torch's own transposing copy runs on one thread, an element at a time.
void transpose_matrix(In matrix, Out transposed) {
  constexpr int64_t kSide = 64;
  const int64_t rows = transposed.size[0], columns = transposed.size[1];
  const int64_t down = divide_up(rows, kSide), step = matrix.stride[1], pitch = matrix.stride[0];
  prefer_huge_pages(transposed);
  parallel(Split(down * divide_up(columns, kSide), kSide * kSide), [&](const Worker& worker) {
    // Rows that lie a power of two apart evict one another, so each is written in one go.
    const Buffer<float> tile(kSide * kSide);
    worker.for_each([&](int64_t item, int64_t) {
      const int64_t row = item % down * kSide, column = item / down * kSide;
      const int64_t height = smaller(kSide, rows - row), width = smaller(kSide, columns - column);
      read({matrix, row * step + column * pitch, height, step, width, pitch}, tile, kSide);
      copy_rows(tile, kSide, transposed.as() + row * columns + column, columns, height, width);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
