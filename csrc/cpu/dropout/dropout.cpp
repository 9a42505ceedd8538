// y = residual + dropout(activation(x)). Being elementwise, it walks every tensor in the order of
// the output's memory, as rows of one element.
#include "cpu/common/activation.h"
#include "cpu/common/rows.h"

namespace tsfast::TSFAST_ISA {

constexpr int64_t kTileSize = 4096;

void dropout_forward(In x, In residual, In draws, double rate, int64_t kind, Out y) {
  const MemoryOrder order(y);
  const RowTiles tiles(y, 1, kTileSize);
  prefer_huge_pages(y);
  parallel(Split(tiles.count(), kTileSize), [&](const Worker& worker) {
    StagedRows xs(order(x), kTileSize), residuals(order(residual), kTileSize),
        ys(order(y), kTileSize);
    Activation activation(kind, draws, rate);
    tiles.for_each(worker, [&](int64_t first, int64_t count, int64_t) {
      activation.forward(xs.input(first, count), residuals.input(first, count), ys.output(first),
                         count, first);
      ys.commit(first, count);
    });
  });
}

void dropout_backward(In dy, In x, In draws, double rate, int64_t kind, Out dx) {
  const MemoryOrder order(dx);
  const RowTiles tiles(dx, 1, kTileSize);
  prefer_huge_pages(dx);
  parallel(Split(tiles.count(), kTileSize), [&](const Worker& worker) {
    StagedRows xs(order(x), kTileSize), dys(order(dy), kTileSize), dxs(order(dx), kTileSize);
    Activation activation(kind, draws, rate);
    tiles.for_each(worker, [&](int64_t first, int64_t count, int64_t) {
      activation.backward(xs.input(first, count), dys.input(first, count), dxs.output(first),
                          nullptr, count, first);
      dxs.commit(first, count);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
