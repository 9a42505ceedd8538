// The mixer's unit of work. A tile holds every channel of a few samples, laid side by side with
// zeros between them, so that a channel is one long row whether W is 13 or 256:
//
//     0 0 | sample 0 | 0 0 | sample 1 | 0 0 ...
//
// The zeros are the convolution's padding. What is computed in their columns is discarded.
#pragma once

#include "cpu/kernels/pack.h"
#include "cpu/kernels/region.h"

namespace tsfast::TSFAST_ISA {

struct Tiling {
  static constexpr int64_t kColumns = 256;  // About: 42 such channels, a few times over, fit in L2.

  int64_t samples, width, taps;
  int64_t left = (taps - 1) / 2, gap = taps / 2, span = width + gap;
  int64_t per_tile = smaller(samples, larger(1, (kColumns + gap) / span));
  int64_t tiles = divide_up(samples, per_tile);
  int64_t margin = round_up(gap, 16);
  // An odd number of cache lines, or a column's lines would all fall into a few sets.
  int64_t pitch = (columns(per_tile) + margin) | 16;

  Tiling(const Tensor& x, int64_t taps) : samples(x.size[0]), width(x.size[2]), taps(taps) {}

  int64_t columns(int64_t count) const { return round_up(count * span - gap, kPackLanes); }
};

// Rows of a tile, zero wherever no sample has been put, with a margin on both sides.
class TileRows {
 public:
  TileRows(const Tiling& tiling, int64_t rows)
      : margin_(tiling.margin), pitch_(tiling.pitch), values_(margin_ + rows * pitch_, kZeroed) {}

  float* operator[](int64_t row) const { return values_ + margin_ + row * pitch_; }

 private:
  int64_t margin_, pitch_;
  Buffer<float> values_;
};

// The tile that a thread is working on.
class Tile {
 public:
  explicit Tile(const Tiling& tiling) : tiling_(tiling), inside_(tiling.pitch) {}

  void move_to(int64_t index) {
    first_ = index * tiling_.per_tile;
    const int64_t count = smaller(tiling_.per_tile, tiling_.samples - first_);
    if (count == count_) return;
    count_ = count;
    columns_ = tiling_.columns(count);
    std::memset(inside_, 0, columns_ * sizeof(float));
    for (int64_t sample = 0; sample < count; ++sample) {
      std::memset(inside_ + sample * tiling_.span, 0xFF, tiling_.width * sizeof(float));
    }
  }

  int64_t columns() const { return columns_; }
  int64_t elements() const { return count_ * tiling_.width; }  // In one channel.

  // 0 in the columns between and after the samples.
  TSFAST_INLINE Pack masked(int64_t column, const Pack& values) const {
    return only_where(load_pack(inside_ + column), values);
  }

  void get(const Tensor& tensor, int64_t channel, float* row) const {
    read(region(tensor, channel), row, tiling_.span);
  }

  // Where to work on a channel: in the tensor itself if that holds a whole row, else in `row`.
  // Either may lack margins.
  TSFAST_INLINE float* place(const Tensor& tensor, int64_t channel, float* row) const {
    const bool whole = tensor && count_ == 1 && columns_ == tiling_.width;
    float* own = whole ? region(tensor, channel).in_place(columns_) : nullptr;
    return own ? own : row;
  }

  // The same, filled with the channel's values.
  TSFAST_INLINE float* view(const Tensor& tensor, int64_t channel, float* row) const {
    float* values = place(tensor, channel, row);
    if (values == row) get(tensor, channel, row);
    return values;
  }

  TSFAST_INLINE void put(const Tensor& tensor, int64_t channel, const float* row) const {
    if (row != place(tensor, channel, nullptr)) write(region(tensor, channel), row, tiling_.span);
  }

  // Also leaves the row as it was stored, so that this pass sees what later passes will.
  void put_and_round(const Tensor& tensor, int64_t channel, float* row) const {
    put(tensor, channel, row);
    if (tensor.dtype != DType::kFloat32) get(tensor, channel, row);
  }

  // Asks for the channel that will be wanted a little after this one. The arithmetic on a row is
  // long enough to hide the wait for memory; a bare copy is not.
  TSFAST_INLINE void prefetch(const Tensor& tensor, int64_t channel) const {
    constexpr int64_t kRowsAhead = 2;
    const int64_t ahead = channel + kRowsAhead, channels = tensor.size[1];
    ahead < channels ? fetch(tensor, first_, ahead) : prefetch_next_tile(tensor, ahead - channels);
  }

  TSFAST_INLINE void prefetch_next_tile(const Tensor& tensor, int64_t channel) const {
    fetch(tensor, first_ + count_, channel);
  }

  template <typename Body>
  TSFAST_INLINE void for_each_pack(Body body) const {
    for_each_pack(0, columns_, body);
  }
  template <typename Body>
  TSFAST_INLINE void for_each_pack(int64_t begin, int64_t end, Body body) const {
    for (int64_t column = begin; column < end; column += kPackLanes) body(column);
  }

  // Calls body(begin, end) for stretches of columns that are short enough to be summed in float.
  // At the default length, a tile with several of them holds one sample, so it has no gaps.
  template <int64_t kPiece = 2 * Tiling::kColumns, typename Body>
  TSFAST_INLINE void for_each_piece(Body body) const {
    for (int64_t begin = 0; begin < columns_; begin += kPiece) {
      body(begin, smaller(begin + kPiece, columns_));
    }
  }

 private:
  TSFAST_INLINE void fetch(const Tensor& tensor, int64_t first, int64_t channel) const {
    if (!tensor || tensor.stride[2] != 1) return;
    if (channel >= tensor.size[1] || first + count_ > tiling_.samples) return;
    const int64_t element = tensor.dtype == DType::kFloat32 ? 4 : 2;
    const int64_t bytes = smaller(tiling_.width, Tiling::kColumns) * element;
    for (int64_t sample = first; sample < first + count_; ++sample) {
      const char* row =
          tensor.as<char>() + (sample * tensor.stride[0] + channel * tensor.stride[1]) * element;
      for (int64_t byte = 0; byte < bytes; byte += 4 * kLine) __builtin_prefetch(row + byte);
    }
  }

  TSFAST_INLINE Region region(const Tensor& tensor, int64_t channel) const {
    const int64_t offset = first_ * tensor.stride[0] + channel * tensor.stride[1];
    return {tensor, offset, count_, tensor.stride[0], tiling_.width, tensor.stride[2]};
  }

  const Tiling& tiling_;
  Buffer<float> inside_;
  int64_t first_ = 0, count_ = 0, columns_ = 0;
};

}  // namespace tsfast::TSFAST_ISA
