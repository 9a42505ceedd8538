#include "cpu/kernels/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Asks for upcoming memory a little at a time: a burst of requests would wait for one another.
struct Fetcher {
  uintptr_t address, step;

  TSFAST_INLINE void advance() {
    __builtin_prefetch(reinterpret_cast<void*>(address));
    address += step;
  }
};

// The widest block, in vectors. AVX-512 has twice as many registers.
constexpr int kMostVectors = kLanes == 16 ? 4 : 2;

template <int kRows, int kVectors>
TSFAST_INLINE void multiply_block(Scalars left, Rows right, int64_t depth, Rows start, float* out,
                                  int64_t out_pitch, Fetcher& fetcher) {
  Vec sums[kRows][kVectors] = {};
  const auto add_term = [&]() TSFAST_LAMBDA {
    Vec rights[kVectors];
    TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) rights[i] = load(right.data + i * kLanes);
    TSFAST_UNROLL for (int row = 0; row < kRows; ++row) {
      const Vec factor = splat(left.data[row * left.row_stride]);
      TSFAST_UNROLL for (int i = 0; i < kVectors; ++i) sums[row][i] += factor * rights[i];
    }
    left.data += left.column_stride;
    right.data += right.pitch;
  };
  for (int64_t pair = depth / 2; pair > 0; --pair) {
    fetcher.advance();
    add_term();
    if (kVectors > 2) fetcher.advance();  // `multiply` paces it for blocks of two vectors.
    add_term();
  }
  if (depth % 2) add_term();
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
      store(out + row * out_pitch + i * kLanes, sums[row][i]);
    }
  }
}

// As many columns as whole blocks of kVectors cover, then the rest in narrower blocks.
template <int kVectors>
void multiply_columns(Scalars left, Rows right, int64_t rows, int64_t depth, int64_t columns,
                      Rows start, float* out, int64_t out_pitch, Fetcher fetcher) {
  // One vector a row needs more rows to hide the multipliers' latency.
  constexpr int kWidth = kVectors * kLanes, kMostRows = kVectors == 1 ? 9 : kBlockRows;
  const int64_t covered = columns - columns % kWidth;
  for (int64_t row = 0; covered > 0 && row < rows;) {
    // Few rows cannot keep the multipliers busy, so the blocks share them evenly.
    const int64_t remaining = rows - row;
    const int64_t height = divide_up(remaining, divide_up(remaining, kMostRows));
    const Scalars strip{left.data + row * left.row_stride, left.row_stride, left.column_stride};
    with_constant<kMostRows>(height, [&](auto count) TSFAST_LAMBDA {
      for (int64_t column = 0; column < covered; column += kWidth) {
        const float* first = start.data ? start.data + row * start.pitch + column : nullptr;
        multiply_block<count.value, kVectors>(strip, {right.data + column, right.pitch}, depth,
                                              {first, start.pitch}, out + row * out_pitch + column,
                                              out_pitch, fetcher);
      }
    });
    row += height;
  }
  if constexpr (kVectors > 1) {
    if (covered == columns) return;
    right.data += covered;
    if (start.data) start.data += covered;
    multiply_columns<kVectors / 2>(left, right, rows, depth, columns - covered, start,
                                   out + covered, out_pitch, fetcher);
  }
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
  TSFAST_UNROLL for (int i = 0; i < kLeft; ++i) {
    TSFAST_UNROLL for (int j = 0; j < kRight; ++j) out[i * out_pitch + j] += sum(sums[i][j]);
  }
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

void multiply(Scalars left, Rows right, int64_t rows, int64_t depth, int64_t columns, Rows start,
              float* out, int64_t out_pitch, Upcoming upcoming) {
  const int64_t blocks = divide_up(rows, kBlockRows) * divide_up(columns, kBlockColumns);
  Fetcher fetcher{reinterpret_cast<uintptr_t>(out), 0};
  if (upcoming.data) {
    const int64_t step = divide_up(4 * upcoming.count, blocks * larger(1, depth / 2));
    fetcher = {reinterpret_cast<uintptr_t>(upcoming.data) + 4 * upcoming.offset,
               static_cast<uintptr_t>(smaller(step, 4 * kLine))};
  }
  multiply_columns<kMostVectors>(left, right, rows, depth, columns, start, out, out_pitch, fetcher);
}

void add_dot_products(Rows left, int64_t left_rows, Rows right, int64_t right_rows, int64_t length,
                      float* out) {
  constexpr int64_t kRightInCache = 24;
  for (int64_t j = 0; j < right_rows; j += kRightInCache) {
    const Rows group{right.data + j * right.pitch, right.pitch};
    const int64_t count = smaller(kRightInCache, right_rows - j);
    for (int64_t i = 0; i < left_rows;) {
      const Rows strip{left.data + i * left.pitch, left.pitch};
      float* sums = out + i * right_rows + j;
      if (left_rows - i >= 3) {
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
