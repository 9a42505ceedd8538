// Register-blocked products of matrices that sit in cache.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

// 6 x 2 accumulators, 2 operands and a broadcast fill AVX2's 16 registers.
constexpr int kBlockRows = 6;

// The left factor is read a scalar at a time, so its rows may overlap, as patches do.
struct Strided {
  const float* data;
  int64_t row_stride, column_stride;
};

struct Rows {
  const float* data;
  int64_t pitch;
};

// Memory that a product prefetches in order as it goes, which hides the wait.
struct PrefetchRange {
  const float* data = nullptr;
  int64_t offset = 0, count = 0;
};

// out = start + left right. `start` may be `out` itself, one row for all (pitch 0), or null. The
// rows of `right` and `start` are read in whole vectors; those of `out` end at `columns`.
void multiply(Strided left, Rows right, int64_t rows, int64_t depth, int64_t columns, Rows start,
              float* out, int64_t out_pitch, PrefetchRange next = {});

// out[i][j] += dot(left row i, right row j), where `length` is a multiple of kLanes.
void add_dot_products(Rows left, int64_t left_rows, Rows right, int64_t right_rows, int64_t length,
                      float* out);

}  // namespace tsfast::TSFAST_ISA
