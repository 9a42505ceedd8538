// What the two kernels with the pointwise convolution's products share.
#pragma once

#include "cuda/common/product.cuh"
#include "cuda/patch_mixer/tiling.cuh"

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

// A warp's fragment of a product that fills a ChannelTile.
TSFAST_DEVICE Product<Layout::kTN> channel_product() {
  return {warp_id() / 2 * kFragment, warp_id() % 2 * kFragment};
}

// A tile of dz x h^T. Fragments are assigned from the last warp, which has the least other work.
class WeightGradient {
 public:
  TSFAST_DEVICE WeightGradient(int rows, int columns)
      : rows_(rows), columns_(columns), fragments_{fragment(0), fragment(1)} {}

  TSFAST_DEVICE void add(const ChannelTile& dz, const ChannelTile& h, Passes passes) {
    repeat<2>([&](int i) {
      if (fragments_[i].row() < rows_) fragments_[i].add(dz, h, kTileColumns, passes);
    });
  }

  TSFAST_DEVICE void store(float* first, int64_t stride) const {
    repeat<2>([&](int i) {
      fragments_[i].for_each([&](int row, int column, float value) {
        if (row < rows_ && column < columns_) first[row * stride + column] = value;
      });
    });
  }

 private:
  TSFAST_DEVICE Product<Layout::kNT> fragment(int turn) const {
    const int index = (turn + 1) * kWarps - 1 - warp_id(), across = (columns_ - 1) / kFragment + 1;
    return {index / across * kFragment, index % across * kFragment};
  }

  int rows_, columns_;
  Product<Layout::kNT> fragments_[2];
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
        has_one_tile(max64(out(), dim()) <= kTileChannels) {}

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

  // Calls put(o, c, four weights) across the block, for the tile at `[first_out, first_in]`.
  template <typename Put>
  TSFAST_DEVICE void stage(int first_out, int first_in, Put put) const {
#pragma unroll 1
    for (int c = thread_id() % 4 * 4; c < kTileChannels; c += kFragment) {
      put(tile_row(), c, as_operand(weight.four(first_out + tile_row(), first_in + c), passes));
    }
  }
};

}  // namespace tsfast::gpu
