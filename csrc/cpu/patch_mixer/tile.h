// The mixer's unit of work. A tile holds every channel of a few samples, each channel as one row.
// A wide sample is a tile by itself, and is used where it lies. Narrow ones are interleaved:
//
//     position 0 of samples 0, 1, 2 ... | position 1 of samples 0, 1, 2 ... | ...
//
// So rows are long whether W is 13 or 256, no lane is wasted, and the convolution's taps lie as
// many columns apart as the tile has samples.
#pragma once

#include "cpu/common/staging.h"
#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

struct Tiling {
  static constexpr int64_t kWidestInterleaved = 64;
  // Roughly the columns of a tile. With 42 channels, a few such tiles fit in L2.
  static constexpr int64_t kColumns = kLanes > 8 ? 512 : 256;
  static constexpr int64_t kBandSize = 800;  // A few arrays of this many floats fit in L1.

  int64_t samples, width, taps;
  int64_t per_tile =
      width > kWidestInterleaved
          ? 1
          : smaller(samples, kLanes* larger(1, kColumns / kLanes / (width + taps / 2)));
  int64_t tiles = divide_up(samples, per_tile), columns = per_tile * width;
  // An odd number of cache lines, or a column's lines would all fall into a few sets.
  int64_t pitch = round_up(columns, kLine) | kLine;
  int64_t per_band = larger(1, kBandSize / columns), band_size = per_band * columns;

  Tiling(const Tensor& x, int64_t taps) : samples(x.size[0]), width(x.size[2]), taps(taps) {}
};

// A few consecutive rows of a tile.
struct Band {
  int64_t first, rows;
  int64_t offset, size;  // In the tile's elements.
};

struct Tile {
  int64_t first, samples, columns, per_band;

  Tile(const Tiling& tiling, int64_t index)
      : first(index * tiling.per_tile),
        samples(smaller(tiling.per_tile, tiling.samples - first)),
        columns(samples * tiling.width),
        per_band(tiling.per_band) {}

  template <typename Body>
  TSFAST_INLINE void for_each_band(int64_t channels, Body body) const {
    for (int64_t channel = 0; channel < channels; channel += per_band) {
      const int64_t rows = smaller(per_band, channels - channel);
      body(Band{channel, rows, channel * columns, rows * columns});
    }
  }

  // Calls body(channel, offset of its row in the band).
  template <typename Body>
  TSFAST_INLINE void for_each_row(const Band& band, Body body) const {
    for (int64_t row = 0; row < band.rows; ++row) body(band.first + row, row * columns);
  }

  // Calls body(begin, end) for runs of columns that are short enough to be summed in float.
  template <int64_t kRun = 512, typename Body>
  TSFAST_INLINE void for_each_run(Body body) const {
    for (int64_t begin = 0; begin < columns; begin += kRun) {
      body(begin, smaller(begin + kRun, columns));
    }
  }

  // The tile's stretch of a contiguous tensor. Until it gets its results, one pass can stash rows
  // there for the next, in the tile's own order.
  Region stash(const Tensor& tensor) const {
    return {tensor, first * tensor.size[1] * tensor.size[2], 1, 0, tensor.size[1] * columns, 1};
  }

  // What to prefetch: the next tile's memory from `start` on, if the tensor is contiguous.
  TSFAST_INLINE PrefetchFrom next(const Tensor& tensor, int64_t start) const {
    const int64_t offset = (first + samples) * tensor.stride[0] + start;
    return {tensor.as(), tensor.dtype == DType::kFloat32 ? offset : offset / 2};
  }
};

// Presents tiles of a tensor as float32 rows, `tile.columns` apart.
class StagedTile {
 public:
  StagedTile(const Tiling& tiling, const Tensor& tensor, int64_t channels)
      : tensor_(tensor), channels_(channels), scratch_(channels * tiling.columns) {}

  const float* input(const Tile& tile) const {
    float* rows = output(tile);
    if (rows == scratch_) copy(tile, read);
    return rows;
  }

  // Where to compute the tile, even of a tensor that is None. Follow with `commit`.
  float* output(const Tile& tile) const {
    float* own = tensor_ && tile.samples == 1 ? first_sample(tile).in_place(tile.columns) : nullptr;
    return own ? own : scratch_;
  }

  void commit(const Tile& tile) const {
    if (tensor_ && output(tile) == scratch_) copy(tile, write);
  }

  // Also leaves the rows as they were stored, so that this pass sees what later passes will.
  void commit_and_round(const Tile& tile) const {
    commit(tile);
    if (tensor_ && tensor_.dtype != DType::kFloat32) input(tile);
  }

 private:
  Region first_sample(const Tile& tile) const {
    const int64_t* stride = tensor_.stride;
    return {tensor_, tile.first * stride[0], channels_, stride[1], tensor_.size[2], stride[2]};
  }

  template <typename Move>
  void copy(const Tile& tile, Move move) const {
    if (tile.samples == 1) return move(first_sample(tile), scratch_, tile.columns);
    const int64_t *stride = tensor_.stride, width = tensor_.size[2];
    const auto across_samples = [&](int64_t offset, int64_t rows, int64_t step) {
      return Region{tensor_, tile.first * stride[0] + offset, rows, step, tile.samples, stride[0]};
    };
    if (width > 1 && stride[1] == width * stride[2]) {
      move(across_samples(0, channels_ * width, stride[2]), scratch_, tile.samples);
    } else if (width == 1 || stride[1] == 1) {
      for (int64_t w = 0; w < width; ++w) {
        move(across_samples(w * stride[2], channels_, stride[1]), scratch_ + w * tile.samples,
             tile.columns);
      }
    } else {
      for (int64_t c = 0; c < channels_; ++c) {
        move(across_samples(c * stride[1], width, stride[2]), scratch_ + c * tile.columns,
             tile.samples);
      }
    }
  }

  const Tensor& tensor_;
  int64_t channels_;
  Buffer<float> scratch_;
};

}  // namespace tsfast::TSFAST_ISA
