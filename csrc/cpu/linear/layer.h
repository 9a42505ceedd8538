// A narrow linear layer's products, over a few rows at a time.
#pragma once

#include "cpu/common/rows.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {

// The rows that one product adds up for a gradient. More like terms would drift.
constexpr int64_t kMostTerms = 8 * kBlockRows;

// Narrow layers take more rows at a time, to spread the cost of starting a product.
inline RowTiles tiles_of(In x, In weight) {
  const int64_t widest = larger(weight.size[0], weight.size[1]);
  return {x, weight.size[1], kMostTerms * larger(1, smaller(4, 48 / widest))};
}

// A tile's rows of a tensor. If that is transposed, this is only near them.
inline PrefetchRange rows_to_prefetch(In tensor, int64_t first, int64_t rows, int64_t width) {
  if (!tensor || !is_float32(tensor)) return {};
  return {tensor.as(), first * width, rows * width};
}

inline Region transposed(In matrix) {
  return {matrix, 0, matrix.size[1], matrix.stride[1], matrix.size[0], matrix.stride[0]};
}

// A layer's parameters, padded. Rows of its outputs and their gradients lie `out_pitch` apart, and
// rows of its inputs' gradients `in_pitch` apart. Arrays end in a spare vector, which a product may
// read where a pitch is not whole vectors.
class Linear {
 public:
  Linear(In weight, In bias, int64_t in_unit, int64_t out_unit, bool for_backward)
      : inputs(weight.size[1]),
        outputs(weight.size[0]),
        in_pitch(round_up(inputs, in_unit)),
        out_pitch(round_up(outputs, out_unit)),
        by_input_((inputs + 1) * out_pitch + kLanes, kZeroed),
        by_output_(for_backward ? outputs * in_pitch + kLanes : 0, kZeroed) {
    read_in_fours(transposed(weight), by_input_, out_pitch);
    if (bias) std::memcpy(bias_row(by_input_), bias.data, outputs * sizeof(float));
    if (for_backward) transpose(by_input_, out_pitch, by_output_, in_pitch, inputs, outputs);
  }

  void forward(Rows x, int64_t rows, float* y, PrefetchRange next) const {
    multiply({x.data, x.pitch, 1}, {by_input_, out_pitch}, rows, inputs, out_pitch,
             {bias_row(by_input_), 0}, y, out_pitch, next);
  }

  void backward(const float* dy, int64_t rows, float* dx, PrefetchRange next = {}) const {
    multiply({dy, out_pitch, 1}, {by_output_, in_pitch}, rows, outputs, in_pitch, {}, dx, in_pitch,
             next);
  }

  // The parameters' gradients are summed as [inputs + 1, out_pitch], the bias's last.
  int64_t gradient_size() const { return round_up((inputs + 1) * out_pitch, kLanes) + kLanes; }

  void add_gradients(Rows x, const float* dy, int64_t rows, float* sums,
                     PrefetchRange next = {}) const {
    for (int64_t row = 0; row < rows; row += kMostTerms, next = {}) {
      multiply({x.data + row * x.pitch, 1, x.pitch}, {dy + row * out_pitch, out_pitch}, inputs,
               smaller(kMostTerms, rows - row), out_pitch, {sums, out_pitch}, sums, out_pitch,
               next);
    }
    for_each_vector(out_pitch, [&](auto at) TSFAST_LAMBDA {
      const Vec total =
          column_sum(rows, [&](int64_t row) { return at.load(dy + row * out_pitch); });
      at.store(bias_row(sums), at.load(bias_row(sums)) + total);
    });
  }

  void write_gradients(const float* sums, Out dweight, Out dbias) const {
    write_in_fours(transposed(dweight), sums, out_pitch);
    std::memcpy(dbias.data, sums + inputs * out_pitch, outputs * sizeof(float));
  }

  int64_t row_cost() const { return inputs + outputs + inputs * outputs / 8; }

  const int64_t inputs, outputs, in_pitch, out_pitch;

 private:
  float* bias_row(float* table) const { return table + inputs * out_pitch; }

  Buffer<float> by_input_, by_output_;
};

}  // namespace tsfast::TSFAST_ISA
