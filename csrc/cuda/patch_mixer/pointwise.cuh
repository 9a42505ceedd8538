// What the two kernels with the pointwise convolution's products share.
#pragma once

#include "cuda/common/product.cuh"
#include "cuda/patch_mixer/sweep.cuh"

namespace tsfast::gpu {

using ChannelTile = Tile<kTileChannels, kTileColumns>;
using WeightTile = Tile<kTileChannels, kTileChannels>;

// Where a thread's segment lies in a ChannelTile.
TSFAST_DEVICE int tile_row() { return thread_id() * kSegment / kTileColumns; }
TSFAST_DEVICE int tile_column() { return thread_id() * kSegment % kTileColumns; }

// How many of a tile's channels exist.
TSFAST_DEVICE int in_tile(int first, int channels) {
  return channels - first < kTileChannels ? channels - first : kTileChannels;
}

// A warp's block of a product that fills a ChannelTile.
TSFAST_DEVICE Product<Depth::kDown> channel_product() {
  return {warp_id() / 2 * kBlock, warp_id() % 2 * kBlock};
}

// A tile of dz x h^T. Its blocks are dealt from the last warp, which has the least other work.
class WeightGradient {
 public:
  TSFAST_DEVICE WeightGradient(int rows, int columns)
      : rows_(rows), columns_(columns), blocks_{block(0), block(1)} {}

  TSFAST_DEVICE void add(const ChannelTile& dz, const ChannelTile& h, Passes passes) {
    repeat<2>([&](int i) {
      if (blocks_[i].row() < rows_) blocks_[i].add(dz, h, kTileColumns, passes);
    });
  }

  TSFAST_DEVICE void store(float* first, int64_t stride) const {
    repeat<2>([&](int i) {
      blocks_[i].for_each([&](int row, int column, float value) {
        if (row < rows_ && column < columns_) first[row * stride + column] = value;
      });
    });
  }

 private:
  TSFAST_DEVICE Product<Depth::kAcross> block(int turn) const {
    const int index = (turn + 1) * kWarps - 1 - warp_id(), across = (columns_ - 1) / kBlock + 1;
    return {index / across * kBlock, index % across * kBlock};
  }

  int rows_, columns_;
  Product<Depth::kAcross> blocks_[2];
};

struct Pointwise {
  Matrix weight;  // [out, dim]
  Passes passes;
  bool has_one_tile;  // Then a block stages its weights only once.

  // TF32 has float16's digits and bfloat16's range, so it loses nothing that z and dh would keep.
  Pointwise(In weight, DType storage)
      : weight(weight),
        passes(current_call->allows_tf32 || storage != DType::kFloat32 ? Passes::kOne
                                                                       : Passes::kThree),
        has_one_tile(most(out(), dim()) <= kTileChannels) {}

  TSFAST_INLINE int out() const { return weight.rows; }
  TSFAST_INLINE int dim() const { return weight.columns; }

  // Calls visit(first) for the first channel of each tile from `first` to `end`: one at least.
  template <typename Visit>
  TSFAST_DEVICE void for_each_tile(int first, int end, Visit visit) const {
#pragma unroll 1
    do {
      visit(first);
      first += kTileChannels;
    } while (!has_one_tile && first < end);
  }

  // The block calls put(o, c, values) for each four weights of the tile from `[first_out,
  // first_in]`.
  template <typename Put>
  TSFAST_DEVICE void stage(int first_out, int first_in, Put put) const {
#pragma unroll 1
    for (int c = thread_id() % 4 * 4; c < kTileChannels; c += kBlock) {
      put(tile_row(), c, as_factor(weight.four(first_out + tile_row(), first_in + c), passes));
    }
  }
};

}  // namespace tsfast::gpu
