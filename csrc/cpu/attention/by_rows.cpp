// One head at a time, and kQueries of its queries at a time, with vectors along the matrices' rows.
#include "cpu/attention/by_rows.h"

#include "cpu/common/activation.h"
#include "cpu/common/rows.h"
#include "cpu/simd/exponential.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int64_t kQueries = 8 * kBlockRows;

// Rows of one head of a [batch, heads, rows, columns] tensor.
Region rows_of(In tensor, int64_t head, int64_t first, int64_t rows) {
  const int64_t* stride = tensor.stride;
  const int64_t start = head / tensor.size[1] * stride[0] + head % tensor.size[1] * stride[1];
  return {tensor, start + first * stride[2], rows, stride[2], tensor.size[3], stride[3]};
}

Region all_of(In tensor, int64_t head) { return rows_of(tensor, head, 0, tensor.size[2]); }

Region transposed(const Region& of) {
  return {of.tensor, of.offset, of.columns, of.column_stride, of.rows, of.row_stride};
}

// Its rows are whole vectors, and are not a power of two apart, so that they share no cache set.
struct Matrix {
  const int64_t rows, columns, width = round_up(columns, kLanes);
  const int64_t pitch = width % 128 ? width : width + kLine;
  const Buffer<float> data{rows * pitch, kZeroed};

  float* row(int64_t index) const { return data + index * pitch; }
  Strided left() const { return {data, pitch, 1}; }
  Strided left_transposed() const { return {data, 1, pitch}; }
  void read_from(const Region& region) const { read(region, data, pitch); }
  void write_to(const Region& region) const { write(region, data, pitch); }

  void set_to_product(Strided left, const Matrix& right, int64_t height, int64_t depth,
                      bool adds = false) const {
    multiply(left, {right.data, right.pitch}, height, depth, width,
             adds ? Rows{data, pitch} : Rows{}, data, pitch);
  }
  void scale_row(int64_t index, float factor) const {
    for (float* at = row(index); at < row(index) + width; at += kLanes)
      store(at, load(at) * factor);
  }
};

// The attention weights, which both passes compute.
struct Weights {
  const AttentionInputs& inputs;
  const int64_t keys = inputs.key.size[2], features = inputs.key.size[3];
  const Matrix queries{kQueries, features}, keys_transposed{features, keys}, scores{kQueries, keys};
  Activation dropout{Activation::kIdentity, inputs.draws, inputs.rate};

  void score(int64_t head, int64_t first, int64_t count) const {
    if (first == 0) keys_transposed.read_from(transposed(all_of(inputs.key, head)));
    queries.read_from(rows_of(inputs.query, head, first, count));
    for (int64_t i = 0; i < count; ++i) queries.scale_row(i, inputs.scale);
    if (inputs.previous) scores.read_from(rows_of(inputs.previous, head, first, count));
    scores.set_to_product(queries.left(), keys_transposed, count, features, bool(inputs.previous));
  }

  // Turns the scores into the numerators of their softmax, and gives 1 / each row's sum.
  void exponentiate(int64_t count, float* inverses) const {
    const int64_t width = scores.width;
    for (int64_t i = 0; i < count; ++i) {
      float* const row = scores.row(i);
      float* const last = row + width - kLanes;
      const Ints is_key = lane_numbers() < static_cast<int32_t>(keys - width + kLanes);
      Vec best = is_key ? load(last) : splat(-__builtin_inff());
      store(last, best);
      for (const float* at = row; at < last; at += kLanes) best = kMax(best, load(at));
      inverses[i] = reduce(best, kMax);
    }
    for (int64_t i = 0; i < count; ++i) {
      const float highest = inverses[i];
      Vec total{};
      for (float *at = scores.row(i), *end = at + width; at < end; at += kLanes) {
        const Vec power = power_of_two(to_base_two(load(at) - highest));
        store(at, power);
        total += power;
      }
      inverses[i] = 1 / sum(total);
    }
  }

  void drop(const float* row, float* kept, int64_t head, int64_t query) {
    dropout.forward(row, nullptr, kept, keys, (head * inputs.query.size[2] + query) * keys);
  }
};

Split split_heads(In query, In key) {
  return Split(query.size[0] * query.size[1], query.size[2] * (key.size[2] + 4 * query.size[3]));
}

}  // namespace

void attend_by_rows(const AttentionInputs& inputs, Out out, Out scores) {
  parallel(split_heads(inputs.query, inputs.key), [&](const Worker& worker) {
    Weights weights{inputs};
    const Matrix values{weights.keys, out.size[3]}, results{kQueries, out.size[3]};
    float inverses[kQueries];
    worker.for_each([&](int64_t head, int64_t) {
      values.read_from(all_of(inputs.value, head));
      for (int64_t first = 0; first < out.size[2]; first += kQueries) {
        const int64_t count = smaller(kQueries, out.size[2] - first);
        weights.score(head, first, count);
        if (scores) weights.scores.write_to(rows_of(scores, head, first, count));
        weights.exponentiate(count, inverses);
        for (int64_t i = 0; weights.dropout && i < count; ++i) {
          weights.drop(weights.scores.row(i), weights.scores.row(i), head, first + i);
        }
        results.set_to_product(weights.scores.left(), values, count, weights.keys);
        for (int64_t i = 0; i < count; ++i) results.scale_row(i, inverses[i]);
        results.write_to(rows_of(out, head, first, count));
      }
    });
  });
}

void attend_by_rows_backward(const AttentionInputs& inputs, In dout, In dscores, Out dquery,
                             Out dkey, Out dvalue, Out dprevious) {
  parallel(split_heads(inputs.query, inputs.key), [&](const Worker& worker) {
    Weights weights{inputs};
    const int64_t length = weights.keys, features = weights.features, outputs = dout.size[3];
    const Matrix keys{length, features}, values_transposed{outputs, length};
    const Matrix douts{kQueries, outputs}, dqueries{kQueries, features};
    const Matrix dkeys{length, features}, dvalues{length, outputs};
    const Matrix dropped{kQueries, length}, gradients{kQueries, length};
    const Matrix &softmax = weights.scores, &kept = weights.dropout ? dropped : softmax;
    float inverses[kQueries];

    // From the gradient of the kept weights to that of the scores.
    const auto through_softmax = [&](int64_t i) {
      const float *weight = softmax.row(i), *kept_weight = kept.row(i);
      float* gradient = gradients.row(i);
      const float weighted_mean = row_sum(length, [=](auto at) {
        const Vec term = load(kept_weight + at.offset) * load(gradient + at.offset);
        store(gradient + at.offset, term);
        return term;
      });
      for (int64_t j = 0; j < length; j += kLanes) {
        store(gradient + j, load(gradient + j) - load(weight + j) * weighted_mean);
      }
    };

    worker.for_each([&](int64_t head, int64_t) {
      keys.read_from(all_of(inputs.key, head));
      values_transposed.read_from(transposed(all_of(inputs.value, head)));
      for (int64_t first = 0; first < dout.size[2]; first += kQueries) {
        const int64_t count = smaller(kQueries, dout.size[2] - first);
        weights.score(head, first, count);
        weights.exponentiate(count, inverses);
        douts.read_from(rows_of(dout, head, first, count));
        gradients.set_to_product(douts.left(), values_transposed, count, outputs);
        for (int64_t i = 0; i < count; ++i) {
          softmax.scale_row(i, inverses[i]);
          if (weights.dropout) weights.drop(softmax.row(i), kept.row(i), head, first + i);
          through_softmax(i);
        }
        dvalues.set_to_product(kept.left_transposed(), douts, length, count, first > 0);
        if (dscores) {
          dropped.read_from(rows_of(dscores, head, first, count));
          for (int64_t j = 0; j < count * dropped.pitch; ++j) gradients.data[j] += dropped.data[j];
        }
        if (dprevious) gradients.write_to(rows_of(dprevious, head, first, count));
        dkeys.set_to_product(gradients.left_transposed(), weights.queries, length, count,
                             first > 0);
        dqueries.set_to_product(gradients.left(), keys, count, length);
        for (int64_t i = 0; i < count; ++i) dqueries.scale_row(i, inputs.scale);
        dqueries.write_to(rows_of(dquery, head, first, count));
      }
      dkeys.write_to(all_of(dkey, head));
      dvalues.write_to(all_of(dvalue, head));
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
