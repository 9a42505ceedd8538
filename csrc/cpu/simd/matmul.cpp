// The blocks of the products, and the loops that choose their sizes.
#include "cpu/simd/matmul.h"

#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Prefetches a little at a time: a burst of requests would wait for one another.
struct Prefetcher {
  uintptr_t address, step;

  TSFAST_INLINE void advance() {
    __builtin_prefetch(reinterpret_cast<void*>(address));
    address += step;
  }
};

// The widest block, in vectors. AVX-512 has twice as many registers.
constexpr int kMostVectors = kLanes == 16 ? 4 : 2;

template <int kRows, int kVectors>
TSFAST_INLINE void multiply_block(Strided left, Rows right, int64_t depth, Rows start, float* out,
                                  int64_t out_pitch, int64_t columns, Prefetcher& prefetcher) {
  Vec sums[kRows][kVectors] = {};
  _Pragma("GCC unroll 2") for (; depth > 0; --depth) {
    prefetcher.advance();
    Vec rights[kVectors];
    TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) rights[i] = load(right.data + i * kLanes);
    TSFAST_UNROLL for (int row = 0; row < kRows; ++row) {
      const Vec factor = splat(left.data[row * left.row_stride]);
      TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) sums[row][i] += factor * rights[i];
    }
    left.data += left.column_stride;
    right.data += right.pitch;
  }
  // Added last, so that a large running total does not absorb the small terms one by one.
  if (start.data) {
    TSFAST_UNROLL for (int row = 0; row < kRows; ++row) {
      TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) {
        sums[row][i] += load(start.data + row * start.pitch + i * kLanes);
      }
    }
  }
  TSFAST_UNROLL for (int row = 0; row < kRows; ++row) {
    TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) {
      float* to = out + row * out_pitch + i * kLanes;
      kVectors > 1 || columns >= kLanes ? store(to, sums[row][i])
                                        : store(to, sums[row][i], columns);
    }
  }
}

// `columns` is a multiple of the block's width, unless that is one vector.
template <int kVectors>
void multiply_columns(Strided left, Rows right, int64_t rows, int64_t depth, int64_t columns,
                      Rows start, float* out, int64_t out_pitch, Prefetcher& shared_prefetcher) {
  // As many rows as there are registers for. One vector a row needs many, to hide the latency.
  constexpr int kMostRows = kVectors == 1 ? 9 : kVectors > kMostVectors ? 4 : kBlockRows;
  Prefetcher prefetcher = shared_prefetcher;  // A copy stays in registers.
  for (int64_t row = 0; row < rows;) {
    // Few rows cannot keep the multipliers busy, so the last two blocks share them evenly.
    const int64_t remaining = rows - row;
    const int64_t height =
        remaining > kMostRows ? smaller(kMostRows, (remaining + 1) / 2) : remaining;
    const Strided strip{left.data + row * left.row_stride, left.row_stride, left.column_stride};
    with_constant<kMostRows>(height, [&](auto count) TSFAST_LAMBDA {
      for (int64_t column = 0; column < columns; column += kVectors * kLanes) {
        const float* first = start.data ? start.data + row * start.pitch + column : nullptr;
        multiply_block<count.value, kVectors>(strip, {right.data + column, right.pitch}, depth,
                                              {first, start.pitch}, out + row * out_pitch + column,
                                              out_pitch, columns - column, prefetcher);
      }
    });
    row += height;
  }
  shared_prefetcher = prefetcher;
}

template <int kLeft, int kRight>
TSFAST_INLINE void dot_block(Rows left, Rows right, int64_t length, float* out, int64_t out_pitch) {
  Vec sums[kLeft][kRight] = {};
  for (int64_t k = 0; k < length; k += kLanes) {
    Vec lefts[kLeft];
    TSFAST_UNROLL for (int i = 0; i < kLeft; ++i) lefts[i] = load(left.data + i * left.pitch + k);
    TSFAST_UNROLL for (int j = 0; j < kRight; ++j) {
      const Vec other = load(right.data + j * right.pitch + k);
      TSFAST_UNROLL for (int i = 0; i < kLeft; ++i) sums[i][j] += lefts[i] * other;
    }
  }
  TSFAST_UNROLL for (int i = 0; i < kLeft; ++i) add_sums(out + i * out_pitch, sums[i]);
}

// The dot products of kLeft rows with all of `right`, kMostRight at a time.
template <int kLeft, int kMostRight>
void dot_strip(Rows left, Rows right, int64_t right_rows, int64_t length, float* out,
               int64_t out_pitch) {
  for (int64_t j = 0; j < right_rows; j += kMostRight) {
    with_constant<kMostRight>(right_rows - j, [&](auto count) TSFAST_LAMBDA {
      const Rows block{right.data + j * right.pitch, right.pitch};
      dot_block<kLeft, count.value>(left, block, length, out + j, out_pitch);
    });
  }
}

}  // namespace

void multiply(Strided left, Rows right, int64_t rows, int64_t depth, int64_t columns, Rows start,
              float* out, int64_t out_pitch, PrefetchRange next) {
  const int64_t blocks = divide_up(rows, kBlockRows) * divide_up(columns, kMostVectors * kLanes);
  Prefetcher prefetcher{reinterpret_cast<uintptr_t>(out), 0};
  if (next.data) {
    const int64_t step = divide_up(4 * next.count, blocks * larger(1, depth));
    prefetcher = {reinterpret_cast<uintptr_t>(next.data) + 4 * next.offset,
                  static_cast<uintptr_t>(smaller(step, 4 * kLine))};
  }
  int64_t column = 0;
  const auto advance = [&](auto vectors, int64_t count) TSFAST_LAMBDA {
    multiply_columns<vectors.value>(left, {right.data + column, right.pitch}, rows, depth, count,
                                    {start.data ? start.data + column : nullptr, start.pitch},
                                    out + column, out_pitch, prefetcher);
    column += count;
  };
  // Blocks one vector wide are slow, so with two to a block, an odd count ends in a block of three.
  const int64_t vectors = columns / kLanes, odd = vectors % kMostVectors;
  const int64_t last = kMostVectors == 2 && odd && vectors > 1 ? 3 : odd;
  // A slab of `right` stays in L1 while every strip of rows passes over it.
  constexpr int kSlabFloats = 4096, kWidest = kMostVectors * kLanes;
  const int64_t covered = (vectors - last) * kLanes;
  const int64_t slab =
      covered * depth <= kSlabFloats ? covered : kWidest * larger(1, kSlabFloats / kWidest / depth);
  while (column < covered) advance(Constant<kMostVectors>{}, smaller(slab, covered - column));
  if (last > 0) with_constant<3>(last, [&](auto count) { advance(count, last * kLanes); });
  if (column < columns) advance(Constant<1>{}, columns - column);
}

void add_dot_products(Rows left, int64_t left_rows, Rows right, int64_t right_rows, int64_t length,
                      float* out) {
  constexpr int64_t kRightInCache = 20;
  for (int64_t j = 0; j < right_rows; j += kRightInCache) {
    const Rows group{right.data + j * right.pitch, right.pitch};
    const int64_t count = smaller(kRightInCache, right_rows - j);
    for (int64_t i = 0; i < left_rows;) {
      const Rows strip{left.data + i * left.pitch, left.pitch};
      float* sums = out + i * right_rows + j;
      // Four rows go as two and two, since a single row has a load for every product.
      if (left_rows - i == 2 || left_rows - i == 4) {
        dot_strip<2, 4>(strip, group, count, length, sums, right_rows);
        i += 2;
      } else if (left_rows - i >= 3) {
        dot_strip<3, 4>(strip, group, count, length, sums, right_rows);
        i += 3;
      } else {
        dot_strip<1, 8>(strip, group, count, length, sums, right_rows);
        i += 1;
      }
    }
  }
}

}  // namespace tsfast::TSFAST_ISA
