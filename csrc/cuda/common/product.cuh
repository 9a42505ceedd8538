// Matrix products of tiles in shared memory. From sm_80 on they run on the tensor cores, in TF32,
// and below it as float32 multiply-adds. A kernel sees no difference between the two.
#pragma once

#include "cuda/common/ptx.cuh"
#include "cuda/common/segment.cuh"

namespace tsfast::gpu {

// A warp multiplies square fragments of this size. The depth is the index that is summed over.
constexpr int kFragment = 16;

// How many TF32 products make one product. A float32 is the sum of a high and a low TF32, and
// high x high + high x low + low x high is as accurate as float32 arithmetic.
enum class Passes {
  kOne,  // The operands are rounded to TF32.
  kTwo,  // The left operand has no low part, as when it was stored in half precision.
  kThree,
};

// For a left operand that is read as it is from a tensor of dtype `left`.
inline Passes passes_for(DType left) {
  if (current_call->allows_tf32) return Passes::kOne;
  return left == DType::kFloat32 ? Passes::kThree : Passes::kTwo;
}

// Rounds for a single pass. Tensor cores truncate, which would shrink every product.
template <int N>
TSFAST_DEVICE Floats<N> as_operand(const Floats<N>& values, Passes passes) {
  if (passes != Passes::kOne) return values;
  keep_branch();
  return floats<N>([&](int i) { return ptx::to_tf32(values[i]); });
}

enum class Part { kWhole, kHigh, kLow };

// This rounding is cheaper than ptx::to_tf32, and may lose a NaN. The low part keeps it.
TSFAST_DEVICE float part_of(float value, Part part) {
  const float high = __uint_as_float((__float_as_uint(value) + 0x1000) & 0xFFFFE000);
  return part == Part::kWhole ? value : part == Part::kHigh ? high : value - high;
}

// Calls multiply(left's part, right's part) for each TF32 product, the smallest first.
template <typename Multiply>
TSFAST_DEVICE void for_each_pass(Passes passes, Multiply multiply) {
  if (passes < Passes::kTwo) {  // From `==`, nvcc would build a jump table.
    multiply(Part::kWhole, Part::kWhole);
  } else if (passes < Passes::kThree) {
    multiply(Part::kWhole, Part::kLow);
    multiply(Part::kWhole, Part::kHigh);
  } else {
    multiply(Part::kLow, Part::kHigh);
    multiply(Part::kHigh, Part::kLow);
    multiply(Part::kHigh, Part::kHigh);
  }
}

// A dense float32 `[rows, columns]` in global memory, read as 0 outside.
struct Matrix {
  const float* data;
  int rows, columns;
  bool in_vectors;

  explicit Matrix(In tensor) : Matrix(tensor.as(), tensor.size[0], tensor.size[1]) {}
  Matrix(const float* data, int rows, int columns)
      : data(data),
        rows(rows),
        columns(columns),
        in_vectors(columns % 4 == 0 && reinterpret_cast<uintptr_t>(data) % sizeof(Quad) == 0) {}

  // `column` is a multiple of four.
  TSFAST_DEVICE Floats<4> four(int row, int column) const {
    const float* first = data + int64_t{row} * columns + column;
    const int count = row < rows ? columns - column : 0;
    if (!in_vectors) return floats<4>([&](int i) { return i < count ? first[i] : 0; });
    const Quad quad = count > 0 ? *reinterpret_cast<const Quad*>(first) : Quad{};
    return floats<4>([&](int i) { return quad[i]; });
  }

  TSFAST_DEVICE Segment segment(int row, int column) const {
    const Floats<4> front = four(row, column), back = four(row, column + 4);
    return floats([&](int i) { return i < 4 ? front[i % 4] : back[i % 4]; });
  }
};

template <int kRows, int kColumns>
struct alignas(16) Tile {
  float item[kRows][kColumns + 4];  // The padding avoids bank conflicts in a product.

  // `column` is a multiple of four.
  template <int N>
  TSFAST_DEVICE void put(int row, int column, const Floats<N>& v) {
    auto* quads = reinterpret_cast<float4*>(&item[row][column]);
    repeat<N / 4>([&](int i) { quads[i] = {v[4 * i], v[4 * i + 1], v[4 * i + 2], v[4 * i + 3]}; });
  }

  template <int N>
  TSFAST_DEVICE void put_column(int row, int column, const Floats<N>& values) {
    repeat<N>([&](int i) { item[row + i][column] = values[i]; });
  }

  TSFAST_DEVICE Segment get(int row, int column) const {
    const Quad* quads = reinterpret_cast<const Quad*>(&item[row][column]);
    const Quad front = quads[0], back = quads[1];
    return floats([&](int i) { return i < 4 ? front[i % 4] : back[i % 4]; });
  }
};

// Which operand is transposed, as BLAS names it.
enum class Layout {
  kTN,  // left^T x right
  kNT,  // left x right^T
};

// The part of a product that one warp holds: one fragment, from `[row, column]`.
template <Layout kLayout>
class Product {
 public:
  TSFAST_DEVICE Product(int row, int column) : row_(row), column_(column) {}

  TSFAST_DEVICE int row() const { return row_; }

  // Both operands must be 0 from `depth` to the end of its fragment: 0 * NaN is not 0.
  template <typename Left, typename Right>
  TSFAST_DEVICE void add(const Left& left, const Right& right, int depth, Passes passes) {
    const auto add_passes = [&](Passes known, Sums& sums, int k) {
      for_each_pass(known, [&](Part a, Part b) { add_tf32(sums, left, right, k, a, b); });
    };
    // Each case has its own loop over the depth, so that no loop branches on `passes`.
    if (!ptx::has_tf32()) {
      add_fragments(depth, [&](Sums& sums, int k) { add_fma(sums, left, right, k); });
    } else if (passes < Passes::kTwo) {
#pragma unroll 1
      for (int k = 0; k < depth; k += kFragment) add_passes(Passes::kOne, sums_, k);
    } else if (passes < Passes::kThree) {
      add_fragments(depth, [&](Sums& sums, int k) { add_passes(Passes::kTwo, sums, k); });
    } else {
      add_fragments(depth, [&](Sums& sums, int k) { add_passes(Passes::kThree, sums, k); });
    }
  }

  // Calls visit(row, column, value) for this thread's elements.
  template <typename Visit>
  TSFAST_DEVICE void for_each(Visit visit) const {
    repeat<kStrips>([&](int s) {
      repeat<4>([&](int i) { visit(own_row(i / 2), own_column(s, i % 2), sums_[s][i]); });
    });
  }

  template <typename Result>
  TSFAST_DEVICE void store(Result& tile) const {
    for_each([&](int row, int column, float value) { tile.item[row][column] = value; });
  }

 private:
  static constexpr int kStrips = kFragment / 8;  // Of eight columns, as ptx::mma lays them out.
  using Sums = float[kStrips][4];

  // A tensor core's truncations would add up along a long sum, so each fragment starts from 0.
  template <typename AddFragment>
  TSFAST_DEVICE void add_fragments(int depth, AddFragment add_fragment) {
#pragma unroll 1
    for (int k = 0; k < depth; k += kFragment) {
      Sums partial = {};
      add_fragment(partial, k);
      repeat<kStrips>([&](int s) { repeat<4>([&](int i) { sums_[s][i] += partial[s][i]; }); });
    }
  }

  // Rows and depths may be numbered in any order. These orders have no bank conflicts.
  TSFAST_DEVICE int own_row(int half) const {
    return row_ + (kLayout == Layout::kTN ? lane_id() / 4 * 2 + half : lane_id() / 4 + 8 * half);
  }
  TSFAST_DEVICE static int own_depth(int half) {
    return kLayout == Layout::kTN ? lane_id() % 4 * 2 + half : lane_id() % 4 + 4 * half;
  }
  TSFAST_DEVICE int own_column(int strip, int i) const {
    return column_ + 8 * strip + lane_id() % 4 * 2 + i;
  }

  template <typename Operand>
  TSFAST_DEVICE static float element(const Operand& operand, int index, int k) {
    return kLayout == Layout::kTN ? operand.item[k][index] : operand.item[index][k];
  }

  // The compiler shares the loads and the roundings among the passes.
  template <typename Left, typename Right>
  TSFAST_DEVICE void add_tf32(Sums& sums, const Left& left, const Right& right, int first,
                              Part left_part, Part right_part) const {
    repeat<kFragment / 8>([&](int step) {
      const int k = first + 8 * step;
      float a[4], b[2];
      repeat<4>([&](int i) {
        a[i] = part_of(element(left, own_row(i % 2), k + own_depth(i / 2)), left_part);
      });
      repeat<kStrips>([&](int s) {
        const int column = column_ + 8 * s + lane_id() / 4;
        repeat<2>(
            [&](int i) { b[i] = part_of(element(right, column, k + own_depth(i)), right_part); });
        ptx::mma(sums[s], a, b);
      });
    });
  }

  template <typename Left, typename Right>
  TSFAST_DEVICE void add_fma(Sums& sums, const Left& left, const Right& right, int first) const {
#pragma unroll 4
    for (int k = first; k < first + kFragment; ++k) {
      repeat<kStrips>([&](int s) {
        repeat<4>([&](int i) {
          sums[s][i] += element(left, own_row(i / 2), k) * element(right, own_column(s, i % 2), k);
        });
      });
    }
  }

  int row_, column_;
  Sums sums_ = {};
};

}  // namespace tsfast::gpu
