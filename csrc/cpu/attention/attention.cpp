// Attention with one head of one sample in each lane, a few queries at a time. The weights never
// leave the cache, and backward recomputes them.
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

  // Where the weights of a query's first key lie in [batch, heads, queries, keys].
  Bits positions(int64_t group, int64_t query) const {
    const Bits heads = (Bits)lane_numbers() + static_cast<uint32_t>(group * kLanes);
    return heads * static_cast<uint32_t>(queries.count * keys.count) +
           static_cast<uint32_t>(query * keys.count);
  }
};

Split split_groups(In query, In key) {
  return Split(count_groups(query), kLanes * query.size[2] * (key.size[2] + 4 * query.size[3]));
}

}  // namespace

void attention_forward(In query, In key, In value, In previous, In seed, double scale, double rate,
                       Out out, Out scores) {
  prefer_huge_pages(out);
  prefer_huge_pages(scores);
  parallel(split_groups(query, key), [&](const Worker& worker) {
    const Weights weights{{query}, {key}, {value}, previous, scale};
    const Tokens outputs{out};
    const StagedBatch staged_scores(scores, kQueries);
    const Dropout dropout(seed, rate);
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
          const Bits positions = weights.positions(group, first + i);
          for (uint32_t j = 0; dropout && j < keys; ++j) {
            float* weight = weights.scores.at(i, j);
            store(weight, load_unrolled(weight) * dropout.factors(positions + j, keys));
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

void attention_backward(In query, In key, In value, In previous, In seed, In dout, In dscores,
                        double scale, double rate, Out dquery, Out dkey, Out dvalue,
                        Out dprevious) {
  prefer_huge_pages(dquery);
  prefer_huge_pages(dkey);
  prefer_huge_pages(dvalue);
  prefer_huge_pages(dprevious);
  parallel(split_groups(query, key), [&](const Worker& worker) {
    const Weights weights{{query}, {key}, {value}, previous, scale};
    const Tokens douts{dout}, dqueries{dquery}, dkeys{dkey}, dvalues{dvalue};
    const StagedBatch staged_dscores(dscores, kQueries), staged_dprevious(dprevious, kQueries);
    const Dropout dropout(seed, rate);
    const uint32_t keys = dkeys.count;
    const Scores &softmax = weights.scores, kept{keys}, gradients{keys};

    // From the gradient of the kept weights to that of the scores.
    const auto through_softmax = [&](int64_t i, Bits positions) {
      const Unrolled<> inverse = weights.exponentiate(i);
      Unrolled<> weighted_mean{};
      for (uint32_t j = 0; j < keys; ++j) {
        Unrolled<> weight = load_unrolled(softmax.at(i, j)) * inverse;
        store(softmax.at(i, j), weight);
        if (dropout) {
          weight = weight * dropout.factors(positions + j, keys);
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
          through_softmax(i, weights.positions(group, first + i));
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
