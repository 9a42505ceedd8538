// How the mixer's kernels share `[N, channels, W]` among threads.
//
// A thread keeps to one channel, so that its parameters and its sums stay in registers, and takes
// one segment in each round. Neighbouring lanes take neighbouring segments, of one row or of
// several short ones. A block has a group of channels and every `splits`th round of the work.
#pragma once

#include "cuda/common/reduce.cuh"
#include "cuda/common/segment.cuh"

namespace tsfast::gpu {

// Where a thread's segment lies.
struct Coords {
  int sample, channel, column;
  int count;  // The elements from here to the row's end. 0 outside the tensor.

  // Unsigned indices take half the instructions.
  TSFAST_DEVICE char* in(const Rows& rows) const {
    return rows.ahead<unsigned>(rows.row<unsigned>(sample, channel), column);
  }

  TSFAST_DEVICE Coords with_channel(int other, int channels) const {
    return {sample, other, column, other < channels ? count : 0};
  }
};

// A kernel with a product takes a tile of this size in each round.
constexpr int kTileChannels = 64, kTileColumns = kThreads / kTileChannels * kSegment;

class Tiling {
 public:
  // For a kernel whose channels are independent. All warps of a block have the same few channels.
  static Tiling by_channel(In tensor, int resident, bool overlapping = false) {
    Tiling tiling(tensor, kLanes);
    const int channels = tensor.size[1];
    tiling.span_bits_ =
        max64(max64(tiling.row_bits_, kTileSpanBits), 5 - bits_for(channels, kLanes));
    tiling.group_bits_ = 5 - tiling.span_bits_;
    tiling.overlap_ = overlapping && tiling.width_ > kLanes * kSegment ? kSegment : 0;
    tiling.split_work(ceil_div(channels, 1 << tiling.group_bits_), resident);
    return tiling;
  }

  // For a kernel with a product. It decides itself which channels each of its `groups` has.
  static Tiling by_tile(In tensor, int64_t groups, int resident) {
    Tiling tiling(tensor, 1 << kTileSpanBits);
    tiling.span_bits_ = kTileSpanBits;
    tiling.group_bits_ = bits_for(kTileChannels, kTileChannels);
    tiling.split_work(groups, resident);
    return tiling;
  }

  TSFAST_INLINE int groups() const { return groups_; }
  TSFAST_INLINE int splits() const { return splits_; }
  TSFAST_INLINE int blocks() const { return groups_ * splits_; }
  TSFAST_DEVICE int group(int block) const { return block % groups_; }
  TSFAST_DEVICE int split(int block) const { return block / groups_; }

  // The neighbouring lanes that have one channel, and those of them that have one row.
  TSFAST_DEVICE int span() const { return 1 << span_bits_; }
  TSFAST_DEVICE int row_lanes() const { return 1 << row_bits_; }

  // This thread's index among the block's channels, and among the block's threads of its channel.
  TSFAST_DEVICE int slot() const { return thread_id() >> span_bits_ & ((1 << group_bits_) - 1); }
  TSFAST_DEVICE int rank() const {
    return thread_id() >> (span_bits_ + group_bits_) << span_bits_ | (thread_id() & (span() - 1));
  }
  TSFAST_INLINE int ranks() const { return kThreads >> group_bits_; }
  TSFAST_DEVICE int channel(int block) const { return (group(block) << group_bits_) + slot(); }

  // Where rounds overlap, the outermost lanes repeat other rounds' segments, for their neighbours.
  TSFAST_INLINE bool overlaps() const { return overlap_ > 0; }
  TSFAST_DEVICE bool owns() const { return !overlaps() || (lane_id() + 1) % kLanes > 1; }

  // All threads of a block make the same number of visits.
  template <typename Visit>
  TSFAST_DEVICE void for_each(int block, int channel, int channels, Visit visit) const {
    const int own_sample = rank() >> row_bits_;
    const int own_column = (rank() & (row_lanes() - 1)) * kSegment - overlap_;
    int sample = split(block) / chunks_ * samples_per_round_;
    int column = split(block) % chunks_ * columns_per_round_;
#pragma unroll 1
    while (sample < samples_) {
      Coords at{sample + own_sample, channel, column + own_column, 0};
      if (at.sample < samples_ && channel < channels && at.column >= 0 && at.column < width_) {
        at.count = width_ - at.column;
      }
      visit(at);
      sample += sample_stride_;
      column += column_stride_;
      if (column >= width_) {
        column -= chunks_ * columns_per_round_;
        sample += samples_per_round_;
      }
    }
  }

 private:
  static constexpr int kTileSpanBits = 2;
  static_assert(kSegment << kTileSpanBits == kTileColumns);

  Tiling(In tensor, int max_row_lanes) : samples_(tensor.size[0]), width_(tensor.size[2]) {
    require_int_sizes(tensor, "the mixer's rows, channels and width");
    row_bits_ = bits_for(ceil_div(width_, kSegment), max_row_lanes);
  }

  // ceil(log2(min(count, limit))).
  static int bits_for(int64_t count, int limit) {
    int bits = 0;
    while (1 << bits < min64(count, limit)) ++bits;
    return bits;
  }

  void split_work(int64_t groups, int resident) {
    groups_ = groups;
    samples_per_round_ = ranks() >> row_bits_;
    columns_per_round_ = (kSegment << row_bits_) - 2 * overlap_;
    chunks_ = ceil_div(width_, columns_per_round_);
    const int64_t rounds = ceil_div(samples_, samples_per_round_) * chunks_;
    splits_ = count_splits(rounds, multiprocessors() * resident / groups);
    sample_stride_ = splits_ / chunks_ * samples_per_round_;
    column_stride_ = splits_ % chunks_ * columns_per_round_;
  }

  int samples_, width_;
  int row_bits_, span_bits_, group_bits_, overlap_ = 0;
  int groups_, splits_, chunks_;
  int samples_per_round_, columns_per_round_, sample_stride_, column_stride_;
};

// The most channels that a block has in a tiling by channel.
constexpr int kSlots = kLanes * kSegment / kTileColumns;

// Shared memory for one sum over each channel's threads, in a tiling by channel.
template <typename T>
struct ChannelReduction {
  T of_warp[kWarps][kSlots];

  // The total is in the thread of rank 0 alone. The whole block must call it.
  TSFAST_DEVICE T total(const Tiling& tiling, T value) {
    value = reduce_lanes(value, 1, tiling.span());
    if ((lane_id() & (tiling.span() - 1)) == 0) of_warp[warp_id()][tiling.slot()] = value;
    __syncthreads();
    if (tiling.rank() != 0) return value;
#pragma unroll 1
    for (int warp = 1; warp < kWarps; ++warp) value = value + of_warp[warp][tiling.slot()];
    return value;
  }
};

// An earlier kernel's partial sums, `[splits, channels]`.
template <typename T>
struct ChannelSums {
  T* data;
  int channels, splits;

  TSFAST_DEVICE T& operator()(int channel, int split) const {
    return data[int64_t{split} * channels + channel];
  }
};

// Shared memory for adding up ChannelSums. Every block of a kernel tiled by channel does so at its
// start, which saves a launch.
template <typename Total, typename Result>
struct Merge {
  ChannelReduction<Total> reduction;
  Result results[kSlots];

  // Gives every thread `finalize(total)` of its channel. The whole block must call it.
  template <typename T, typename Finalize>
  TSFAST_DEVICE const Result& operator()(const Tiling& tiling, int channel,
                                         const ChannelSums<T>& parts, Finalize finalize) {
    Total total{};
    if (channel < parts.channels) {
#pragma unroll 2
      for (int split = tiling.rank(); split < parts.splits; split += tiling.ranks()) {
        total = total + parts(channel, split);
      }
    }
    total = reduction.total(tiling, total);
    if (tiling.rank() == 0 && channel < parts.channels) results[tiling.slot()] = finalize(total);
    __syncthreads();
    return results[tiling.slot()];
  }
};

}  // namespace tsfast::gpu
