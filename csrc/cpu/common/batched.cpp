// The batched product, and the transposes that bring each problem into its lane.
#include "cpu/common/batched.h"

#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

// 3 x 4 sums, 3 factors and an operand fill AVX2's 16 registers.
constexpr int kMostRows = 3, kMostColumns = 4;

template <int kRows, int kColumns>
TSFAST_NOINLINE void multiply_strip(VecMatrix left, VecMatrix right, int64_t blocks, int64_t depth,
                                    VecMatrix out, bool add) {
  for (; blocks > 0; --blocks, left = left.from(kRows), out = out.from(kRows)) {
    Vec sums[kRows][kColumns] = {};
    for (int64_t k = 0; k < depth; ++k) {
      TSFAST_UNROLL for (int j = 0; j < kColumns; ++j) {
        const Vec operand = right.at(k, j);
        TSFAST_UNROLL for (int i = 0; i < kRows; ++i) sums[i][j] += left.at(i, k) * operand;
      }
    }
    TSFAST_UNROLL for (int i = 0; i < kRows; ++i) {
      TSFAST_UNROLL for (int j = 0; j < kColumns; ++j) {
        out.at(i, j) = add ? out.at(i, j) + sums[i][j] : sums[i][j];
      }
    }
  }
}

// Moves four consecutive floats of each lane's array to or from four vectors, `step` apart.
template <bool kReading>
TSFAST_INLINE void transpose_four_columns(float* const* arrays, int64_t offset, Vec* vectors,
                                          int64_t step) {
#if TSFAST_NATIVE_AVX2  // Both halves of the vectors at once.
  Vec v[4];
  TSFAST_UNROLL for (int k = 0; k < 4; ++k) {
    v[k] = kReading ? _mm256_loadu2_m128(arrays[k + 4] + offset, arrays[k] + offset)
                    : vectors[k * step];
  }
  const Vec low01 = _mm256_unpacklo_ps(v[0], v[1]), high01 = _mm256_unpackhi_ps(v[0], v[1]);
  const Vec low23 = _mm256_unpacklo_ps(v[2], v[3]), high23 = _mm256_unpackhi_ps(v[2], v[3]);
  v[0] = _mm256_shuffle_ps(low01, low23, 0x44);
  v[1] = _mm256_shuffle_ps(low01, low23, 0xEE);
  v[2] = _mm256_shuffle_ps(high01, high23, 0x44);
  v[3] = _mm256_shuffle_ps(high01, high23, 0xEE);
  TSFAST_UNROLL for (int k = 0; k < 4; ++k) {
    if (kReading) vectors[k * step] = v[k];
    if (!kReading) _mm256_storeu2_m128(arrays[k + 4] + offset, arrays[k] + offset, v[k]);
  }
#else
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; lane += 4) {
    const auto in_array = [=](int k) { return arrays[lane + k] + offset; };
    const auto in_vector = [=](int k) {
      return reinterpret_cast<float*>(vectors + k * step) + lane;
    };
    kReading ? transpose4x4(in_array, in_vector) : transpose4x4(in_vector, in_array);
  }
#endif
}

// Each lane's matrix has contiguous rows, `pitch` apart.
template <bool kReading>
void transpose_matrices(float* const* starts, int64_t pitch, int64_t rows, int64_t columns,
                        VecMatrix matrix) {
  float* arrays[kLanes];  // A copy that the stores cannot change stays in registers.
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) arrays[lane] = starts[lane];
  for (int64_t i = 0; i < rows; ++i) {
    if (columns >= 4) {
      cover_with<4>(columns, [&](int64_t j) TSFAST_LAMBDA {
        transpose_four_columns<kReading>(arrays, i * pitch + j, &matrix.at(i, j),
                                         matrix.column_step);
      });
      continue;
    }
    for (int64_t j = 0; j < columns; ++j) {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (kReading) matrix.at(i, j)[lane] = starts[lane][i * pitch + j];
        if (!kReading) starts[lane][i * pitch + j] = matrix.at(i, j)[lane];
      }
    }
  }
}

}  // namespace

void multiply_batched(VecMatrix left, VecMatrix right, int64_t rows, int64_t depth, int64_t columns,
                      VecMatrix out, bool add) {
  // Two blocks of 2 rows keep the multipliers busier than one of 3 and one of 1.
  const int64_t pairs = rows == 1 ? 0 : (kMostRows - rows % kMostRows) % kMostRows;
  const int64_t tall = rows - 2 * pairs;
  for (int64_t j = 0; j < columns; j += kMostColumns) {
    const VecMatrix part = right.transposed().from(j).transposed();
    const VecMatrix sums = out.transposed().from(j).transposed();
    with_constant<kMostColumns>(columns - j, [&](auto width) {
      if (rows == 1) return multiply_strip<1, width.value>(left, part, 1, depth, sums, add);
      multiply_strip<kMostRows, width.value>(left, part, tall / kMostRows, depth, sums, add);
      multiply_strip<2, width.value>(left.from(tall), part, pairs, depth, sums.from(tall), add);
    });
  }
}

template <bool kReading>
void StagedBatch::copy(int64_t group, int64_t first_row, int64_t rows, VecMatrix matrix) const {
  const auto &size = tensor_.size, &stride = tensor_.stride;
  Region region{tensor_, 0, rows, stride[2], size[3], stride[3]};
  if (size[3] == 1 || (stride[3] != 1 && stride[2] == 1)) {
    region.rows = size[3], region.row_stride = stride[3];
    region.columns = rows, region.column_stride = stride[2];
    matrix = matrix.transposed();
  }
  const int count = smaller(kLanes, size[0] * size[1] - group * kLanes);
  int64_t offsets[kLanes], outer = group * kLanes / size[1], inner = group * kLanes % size[1];
  for (int lane = 0; lane < count; ++lane) {
    offsets[lane] = outer * stride[0] + inner * stride[1] + first_row * stride[2];
    if (++inner == size[1]) inner = 0, ++outer;
  }

  float* arrays[kLanes];
  if (count == kLanes && is_float32(tensor_) && region.column_stride == 1) {
    for (int lane = 0; lane < kLanes; ++lane) arrays[lane] = tensor_.as() + offsets[lane];
    return transpose_matrices<kReading>(arrays, region.row_stride, region.rows, region.columns,
                                        matrix);
  }
  const int64_t matrix_size = rows * size[3];
  for (int lane = 0; lane < kLanes; ++lane) arrays[lane] = scratch_ + lane * matrix_size;
  if (!kReading)
    transpose_matrices<false>(arrays, region.columns, region.rows, region.columns, matrix);
  for (int lane = 0; lane < count; ++lane) {
    region.offset = offsets[lane];
    kReading ? read_in_fours(region, arrays[lane], region.columns)
             : write_in_fours(region, arrays[lane], region.columns);
  }
  if (!kReading) return;
  std::memset(scratch_ + count * matrix_size, 0, (kLanes - count) * matrix_size * sizeof(float));
  transpose_matrices<true>(arrays, region.columns, region.rows, region.columns, matrix);
}

void StagedBatch::prefetch(int64_t group) const {
  const int64_t matrix_size = tensor_.size[2] * tensor_.size[3];
  if (!is_float32(tensor_) || tensor_.stride[1] != matrix_size || matrix_size > 512) return;
  const int64_t first = group * kLanes * matrix_size;
  for (int64_t i = 0; i < kLanes * matrix_size; i += kLine)
    TSFAST_ISA::prefetch(tensor_.as(), first + i);
}

void StagedBatch::read(int64_t group, int64_t first_row, int64_t rows, VecMatrix to) const {
  copy<true>(group, first_row, rows, to);
}

void StagedBatch::write(int64_t group, int64_t first_row, int64_t rows, VecMatrix from) const {
  copy<false>(group, first_row, rows, from);
}

}  // namespace tsfast::TSFAST_ISA
