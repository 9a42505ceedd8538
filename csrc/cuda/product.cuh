// A block's 64 x 64 tile of a matrix product, in float32, built 16 steps of depth at a time.
//
// In each round every thread makes one quad of each factor and puts it in shared memory, so a
// factor is computed as it is needed and never stored. A thread then owns 4 x 4 of the result.
#pragma once

#include "cuda/memory.cuh"

namespace tsfast::gpu {

constexpr int kTile = 64, kDepth = 16, kTileQuads = kTile / 4, kDepthQuads = kDepth / 4;
static_assert(kTileQuads * kDepth == kThreads && kTileQuads * kTileQuads == kThreads);

// The quad that a thread supplies of a factor whose memory runs across the tile...
struct Across {
  const int index = thread_id() % kTileQuads * 4, depth = thread_id() / kTileQuads;
};

// ...and of one whose memory runs along the depth.
struct Deep {
  const int index = thread_id() / kDepthQuads, depth = thread_id() % kDepthQuads * 4;
};

// A factor must be 0 past the end of the depth, in both panels: 0 * NaN is not 0.
struct Panel {
  Quad quads[kDepth][kTileQuads + 1];  // The spare quad spreads a Deep quad over the banks.

  TSFAST_DEVICE void put(const Across& slot, const Quad& values) {
    quads[slot.depth][slot.index / 4] = values;
  }

  TSFAST_DEVICE void put(const Deep& slot, const Quad& values) {
#pragma unroll
    for (int i = 0; i < 4; ++i) quads[slot.depth + i][slot.index / 4][slot.index % 4] = values[i];
  }
};

struct Panels {
  Panel rows, columns;
};

struct Product {
  const int row = thread_id() / kTileQuads * 4, column = thread_id() % kTileQuads * 4;
  Quad values[4] = {};  // A quad of columns for each row.

  // Adds one round, once each thread has put its quads. Rows from `wanted_rows` on are skipped,
  // whole warps at a time, so the shorter side of a product should be its rows.
  TSFAST_DEVICE void add(const Panels& panels, int64_t wanted_rows) {
    __syncthreads();
    if (row < wanted_rows) {
#pragma unroll
      for (int depth = 0; depth < kDepth; ++depth) {
        const Quad left = panels.rows.quads[depth][row / 4];
        const Quad right = panels.columns.quads[depth][column / 4];
#pragma unroll
        for (int r = 0; r < 4; ++r) {
          values[r] = each([&](int i) { return fmaf(left[r], right[i], values[r][i]); });
        }
      }
    }
    __syncthreads();
  }

  TSFAST_DEVICE Quad down_column(int i) const {
    return each([&](int r) { return values[r][i]; });
  }
};

// Where a block works, when each tile of the result is shared by some splits of the depth.
struct Tile {
  int64_t row, column, split;
};

struct Tiling {
  int64_t row_tiles, column_tiles;

  Tiling(int64_t rows, int64_t columns)
      : row_tiles(ceil_div(rows, kTile)), column_tiles(ceil_div(columns, kTile)) {}

  int64_t count() const { return row_tiles * column_tiles; }

  TSFAST_DEVICE Tile operator[](int64_t block) const {
    const int64_t rest = block / column_tiles;
    return {rest % row_tiles * kTile, block % column_tiles * kTile, rest / row_tiles};
  }
};

// A dense float32 `[rows, columns]`, read as 0 outside.
struct Matrix {
  const float* data;
  int64_t rows, columns;

  explicit Matrix(In tensor) : data(tensor.as()), rows(tensor.size[0]), columns(tensor.size[1]) {}

  TSFAST_DEVICE Quad quad(int64_t row, int64_t column) const {
    return read(data + row * columns + column, 1, row < rows ? quad_count(column, columns) : 0);
  }
};

}  // namespace tsfast::gpu
