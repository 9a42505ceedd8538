// Attention with one head of one sample in each lane, a few queries at a time. The weights never
// leave the cache, and backward recomputes them.
#include "cpu/attention/by_rows.h"
#include "cpu/common/activation.h"
#include "cpu/common/batched.h"
#include "cpu/simd/exponential.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kQueries = 2 * kUnroll;

// All tokens of a group's queries, keys or values.
struct Tokens {
  In tensor;
  const int64_t count = tensor.size[2], features = tensor.size[3];
  const StagedBatch staged{tensor, count};
  const Buffer<Vec> all{count * features};

  VecMatrix matrix(int64_t first = 0) const { return VecMatrix{all, features, 1}.from(first); }
  void read(int64_t group) const { staged.read(group, matrix()); }
  void write(int64_t group) const { staged.write(group, matrix()); }
  void scale(float factor) const {
    for (int64_t i = 0; i < count * features; ++i) all[i] *= factor;
  }
};

// A value for each of kQueries queries and each key. Neighbouring queries lie side by side.
struct Scores {
  const int64_t keys;
  const Buffer<Vec> values{keys * kQueries, kZeroed};

  VecMatrix by_query() const { return {values, 1, kQueries}; }
  VecMatrix by_key() const { return {values, kQueries, 1}; }
  float* at(int64_t query, int64_t key) const {
    return reinterpret_cast<float*>(&by_query().at(query, key));
  }
};

// The attention weights, which both passes compute.
struct Weights {
  const Tokens queries, keys, values;
  In previous;
  const double scale;
  const Scores scores{keys.count};
  const StagedBatch staged_previous{previous, kQueries};

  void read(int64_t group) const {
    queries.read(group);
    queries.scale(scale);
    keys.read(group);
    values.read(group);
  }

  void score(int64_t group, int64_t first, int64_t count) const {
    if (previous) staged_previous.read(group, first, count, scores.by_query());
    multiply_batched(keys.matrix(), queries.matrix(first).transposed(), keys.count, keys.features,
                     count, scores.by_key(), bool(previous));
  }

  // Turns kUnroll queries' scores into the numerators of their softmax, and returns 1 / the sums.
  Unrolled<> exponentiate(int64_t query) const {
    float* const begin = scores.at(query, 0);
    const int64_t step = kQueries * kLanes, end = keys.count * step;
    Unrolled<> highest = load_unrolled(begin), total{};
    for (int64_t j = step; j < end; j += step) {
      highest = map(kMax, highest, load_unrolled(begin + j));
    }
    for (int64_t j = 0; j < end; j += step) {
      store(begin + j, map([](Vec v) TSFAST_LAMBDA { return to_base_two(v); },
                           load_unrolled(begin + j) - highest));
    }
    for (int64_t j = 0; j < end; j += step) {
      const Unrolled<> powers =
          map([](Vec v) TSFAST_LAMBDA { return power_of_two(v); }, load_unrolled(begin + j));
      store(begin + j, powers);
      total = total + powers;
    }
    return map([](Vec sum) TSFAST_LAMBDA { return 1 / sum; }, total);
  }
};

// The dropout factors of kUnroll queries' weights, for one key after another.
class Factors {
 public:
  Factors(Dropout dropout, const Weights& weights, int64_t group, int64_t query)
      : dropout_(dropout),
        keys_(weights.keys.count),
        head_size_(weights.queries.count * keys_),
        first_(group * kLanes * head_size_ + query * keys_),
        last_(weights.keys.tensor.size[0] * weights.keys.tensor.size[1] * head_size_ - 1) {}

  TSFAST_INLINE Unrolled<> of(int64_t key) {
    Unrolled<> factors;
    if (dropout_.has_mask() && key % 32 == 0) gather(key);
    TSFAST_UNROLL for (int i = 0; i < kUnroll; ++i) {
      const Bits positions = (Bits)lane_numbers() * static_cast<uint32_t>(head_size_) +
                             static_cast<uint32_t>(first_ + i * keys_ + key);
      factors.part[i] = dropout_.has_mask()
                            ? dropout_.factors_where(bits_[i], (1u << key % 32) + Bits{})
                            : dropout_.hashed_factors(positions);
    }
    return factors;
  }

 private:
  // The next 32 keys' bits. Spare lanes and queries must not read past the mask.
  void gather(int64_t key) {
    for (int i = 0; i < kUnroll; ++i) {
      TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
        const int64_t position = first_ + lane * head_size_ + i * keys_ + key;
        bits_[i][lane] = dropout_.mask_from(smaller(position, last_));
      }
    }
  }

  const Dropout dropout_;
  const int64_t keys_, head_size_, first_, last_;  // Positions in [batch, heads, queries, keys].
  Bits bits_[kUnroll] = {};
};

bool goes_by_rows(In key, In value) { return key.size[2] * (key.size[3] + value.size[3]) > 2048; }

Split split_groups(In query, In key) {
  return Split(count_groups(query), kLanes * query.size[2] * (key.size[2] + 4 * query.size[3]));
}

}  // namespace

void attention_forward(In query, In key, In value, In previous, In draws, double scale, double rate,
                       Out out, Out scores) {
  prefer_huge_pages(out);
  prefer_huge_pages(scores);
  if (goes_by_rows(key, value)) {
    return attend_by_rows({query, key, value, previous, draws, scale, rate}, out, scores);
  }
  parallel(split_groups(query, key), [&](const Worker& worker) {
    const Weights weights{{query}, {key}, {value}, previous, scale};
    const Tokens outputs{out};
    const StagedBatch staged_scores(scores, kQueries);
    const Dropout dropout(draws, rate);
    const uint32_t keys = weights.keys.count;
    worker.for_each([&](int64_t group, int64_t) {
      weights.read(group);
      for (int64_t first = 0; first < outputs.count; first += kQueries) {
        const int64_t count = smaller(kQueries, outputs.count - first);
        weights.score(group, first, count);
        if (scores) staged_scores.write(group, first, count, weights.scores.by_query());
        Vec inverses[kQueries];
        for (int64_t i = 0; i < count; i += kUnroll) {
          store(reinterpret_cast<float*>(inverses + i), weights.exponentiate(i));
          Factors factors(dropout, weights, group, first + i);
          for (uint32_t j = 0; dropout && j < keys; ++j) {
            float* weight = weights.scores.at(i, j);
            store(weight, load_unrolled(weight) * factors.of(j));
          }
        }
        const VecMatrix results = outputs.matrix(first);
        multiply_batched(weights.values.matrix().transposed(), weights.scores.by_key(),
                         outputs.features, keys, count, results.transposed());
        for (int64_t i = 0; i < count; ++i) {
          for (int64_t e = 0; e < outputs.features; ++e) results.at(i, e) *= inverses[i];
        }
      }
      outputs.write(group);
    });
  });
}

void attention_backward(In query, In key, In value, In previous, In draws, In dout, In dscores,
                        double scale, double rate, Out dquery, Out dkey, Out dvalue,
                        Out dprevious) {
  prefer_huge_pages(dquery);
  prefer_huge_pages(dkey);
  prefer_huge_pages(dvalue);
  prefer_huge_pages(dprevious);
  if (goes_by_rows(key, value)) {
    return attend_by_rows_backward({query, key, value, previous, draws, scale, rate}, dout, dscores,
                                   dquery, dkey, dvalue, dprevious);
  }
  parallel(split_groups(query, key), [&](const Worker& worker) {
    const Weights weights{{query}, {key}, {value}, previous, scale};
    const Tokens douts{dout}, dqueries{dquery}, dkeys{dkey}, dvalues{dvalue};
    const StagedBatch staged_dscores(dscores, kQueries), staged_dprevious(dprevious, kQueries);
    const Dropout dropout(draws, rate);
    const uint32_t keys = dkeys.count;
    const Scores &softmax = weights.scores, kept{keys}, gradients{keys};

    // From the gradient of the kept weights to that of the scores.
    const auto through_softmax = [&](int64_t i, Factors factors) {
      const Unrolled<> inverse = weights.exponentiate(i);
      Unrolled<> weighted_mean{};
      for (uint32_t j = 0; j < keys; ++j) {
        Unrolled<> weight = load_unrolled(softmax.at(i, j)) * inverse;
        store(softmax.at(i, j), weight);
        if (dropout) {
          weight = weight * factors.of(j);
          store(kept.at(i, j), weight);
        }
        const Unrolled<> term = weight * load_unrolled(gradients.at(i, j));
        store(gradients.at(i, j), term);
        weighted_mean = weighted_mean + term;
      }
      for (uint32_t j = 0; j < keys; ++j) {
        store(gradients.at(i, j),
              load_unrolled(gradients.at(i, j)) - load_unrolled(softmax.at(i, j)) * weighted_mean);
      }
    };

    worker.for_each([&](int64_t group, int64_t) {
      weights.read(group);
      douts.read(group);
      for (int64_t first = 0; first < douts.count; first += kQueries) {
        const int64_t count = smaller(kQueries, douts.count - first);
        weights.score(group, first, count);
        multiply_batched(weights.values.matrix(), douts.matrix(first).transposed(), keys,
                         douts.features, count, gradients.by_key());
        for (int64_t i = 0; i < count; i += kUnroll) {
          through_softmax(i, {dropout, weights, group, first + i});
        }
        multiply_batched((dropout ? kept : softmax).by_key(), douts.matrix(first), keys, count,
                         douts.features, dvalues.matrix(), first > 0);
        if (dscores) {
          staged_dscores.read(group, first, count, kept.by_query());
          const Vec* from = kept.by_key().data;
          Vec* to = gradients.by_key().data;
          for (int64_t k = 0; k < int64_t{keys} * kQueries; ++k) to[k] += from[k];
        }
        if (dprevious) staged_dprevious.write(group, first, count, gradients.by_query());
        multiply_batched(gradients.by_key(), weights.queries.matrix(first), keys, count,
                         dkeys.features, dkeys.matrix(), first > 0);
        multiply_batched(weights.keys.matrix().transposed(), gradients.by_key(), dkeys.features,
                         keys, count, dqueries.matrix(first).transposed());
      }
      dqueries.scale(scale);
      dqueries.write(group);
      dkeys.write(group);
      dvalues.write(group);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
