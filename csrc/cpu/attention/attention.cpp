// Attention with one head of one sample in each lane, a few queries at a time. The weights never
// leave the cache, and backward recomputes them.
#include "cpu/common/activation.h"
#include "cpu/common/lanes.h"
#include "cpu/simd/exponential.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kQueries = 2 * kPackVectors;

// All tokens of a group's queries, keys or values.
class Tokens {
 public:
  explicit Tokens(In tensor)
      : count(tensor.size[2]),
        features(tensor.size[3]),
        lanes_(tensor, count),
        values_(count * features) {}

  Grid grid(int64_t first = 0) const { return Grid{values_, features, 1}.from(first); }
  void read(int64_t group) const { lanes_.read(group, grid()); }
  void write(int64_t group) const { lanes_.write(group, grid()); }
  void scale(float factor) const {
    for (int64_t i = 0; i < count * features; ++i) values_[i] *= factor;
  }

  const int64_t count, features;

 private:
  Lanes lanes_;
  Buffer<Vec> values_;
};

// A value for each of kQueries queries and each key. A pack holds neighbouring queries.
class Scores {
 public:
  explicit Scores(int64_t keys) : values_(keys * kQueries, kZeroed) {}

  Grid by_query() const { return {values_, 1, kQueries}; }
  Grid by_key() const { return {values_, kQueries, 1}; }
  float* at(int64_t query, int64_t key) const {
    return reinterpret_cast<float*>(&by_query().at(query, key));
  }

 private:
  Buffer<Vec> values_;
};

// What both passes compute.
struct Weights {
  const Tokens queries, keys, values;
  const Scores scores;

  Weights(In query, In key, In value, In previous, float scale)
      : queries(query),
        keys(key),
        values(value),
        scores(keys.count),
        previous_(previous, kQueries),
        has_previous_(previous),
        scale_(scale) {}

  void read(int64_t group) const {
    queries.read(group);
    queries.scale(scale_);
    keys.read(group);
    values.read(group);
  }

  void score(int64_t group, int64_t first, int64_t count) const {
    if (has_previous_) previous_.read(group, first, count, scores.by_query());
    multiply_lanes(keys.grid(), queries.grid(first).transposed(), keys.count, keys.features, count,
                   scores.by_key(), has_previous_);
  }

  // Turns a pack of queries' scores into multiples of their softmax, and returns what undoes that.
  Pack exponentiate(int64_t query) const {
    float* const begin = scores.at(query, 0);
    const int64_t step = kQueries * kLanes, end = keys.count * step;
    Pack highest = load_pack(begin), total = splat_pack(0);
    for (int64_t j = step; j < end; j += step) {
      highest = map([](Vec a, Vec b) TSFAST_LAMBDA { return a > b ? a : b; }, highest,
                    load_pack(begin + j));
    }
    for (int64_t j = 0; j < end; j += step) {
      store(begin + j, map([](Vec v) TSFAST_LAMBDA { return to_base_two(v); },
                           load_pack(begin + j) - highest));
    }
    for (int64_t j = 0; j < end; j += step) {
      const Pack powers =
          map([](Vec v) TSFAST_LAMBDA { return power_of_two(v); }, load_pack(begin + j));
      store(begin + j, powers);
      total = total + powers;
    }
    return map([](Vec sum) TSFAST_LAMBDA { return 1 / sum; }, total);
  }

  // Where the weights of a query's first key lie in [batch, heads, queries, keys].
  Bits positions(int64_t group, int64_t query) const {
    const Bits problems = (Bits)lane_numbers() + static_cast<uint32_t>(group * kLanes);
    return problems * static_cast<uint32_t>(queries.count * keys.count) +
           static_cast<uint32_t>(query * keys.count);
  }

 private:
  Lanes previous_;
  bool has_previous_;
  float scale_;
};

Split split_groups(In query, In key) {
  return Split(lane_groups(query), kLanes * query.size[2] * (key.size[2] + 4 * query.size[3]));
}

}  // namespace

void attention_forward(In query, In key, In value, In previous, In seed, double scale, double rate,
                       Out out, Out scores) {
  prefer_huge_pages(out);
  prefer_huge_pages(scores);
  parallel(split_groups(query, key), [&](const Share& share) {
    const Weights weights(query, key, value, previous, scale);
    const Tokens outputs(out);
    const Lanes score_lanes(scores, kQueries);
    const Dropout dropout(seed, rate);
    const uint32_t keys = weights.keys.count;
    share.for_each([&](int64_t group, int64_t) {
      weights.read(group);
      for (int64_t first = 0; first < outputs.count; first += kQueries) {
        const int64_t count = smaller(kQueries, outputs.count - first);
        weights.score(group, first, count);
        if (scores) score_lanes.write(group, first, count, weights.scores.by_query());
        Vec inverses[kQueries];
        for (int64_t i = 0; i < count; i += kPackVectors) {
          store(reinterpret_cast<float*>(inverses + i), weights.exponentiate(i));
          const Bits positions = weights.positions(group, first + i);
          for (uint32_t j = 0; dropout && j < keys; ++j) {
            float* weight = weights.scores.at(i, j);
            store(weight, load_pack(weight) * dropout.factors(positions + j, keys));
          }
        }
        const Grid results = outputs.grid(first);
        multiply_lanes(weights.values.grid().transposed(), weights.scores.by_key(),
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
  parallel(split_groups(query, key), [&](const Share& share) {
    const Weights weights(query, key, value, previous, scale);
    const Tokens douts(dout), dqueries(dquery), dkeys(dkey), dvalues(dvalue);
    const Lanes incoming(dscores, kQueries), outgoing(dprevious, kQueries);
    const Dropout dropout(seed, rate);
    const uint32_t keys = dkeys.count;
    const Scores &softmax = weights.scores, kept(keys), gradients(keys);

    // From the gradient of the kept weights to that of the scores.
    const auto through_softmax = [&](int64_t i, Bits positions) {
      const Pack inverse = weights.exponentiate(i);
      Pack along = splat_pack(0);
      for (uint32_t j = 0; j < keys; ++j) {
        Pack weight = load_pack(softmax.at(i, j)) * inverse;
        store(softmax.at(i, j), weight);
        if (dropout) {
          weight = weight * dropout.factors(positions + j, keys);
          store(kept.at(i, j), weight);
        }
        const Pack term = weight * load_pack(gradients.at(i, j));
        store(gradients.at(i, j), term);
        along = along + term;
      }
      for (uint32_t j = 0; j < keys; ++j) {
        store(gradients.at(i, j),
              load_pack(gradients.at(i, j)) - load_pack(softmax.at(i, j)) * along);
      }
    };

    share.for_each([&](int64_t group, int64_t) {
      weights.read(group);
      douts.read(group);
      for (int64_t first = 0; first < douts.count; first += kQueries) {
        const int64_t count = smaller(kQueries, douts.count - first);
        weights.score(group, first, count);
        multiply_lanes(weights.values.grid(), douts.grid(first).transposed(), keys, douts.features,
                       count, gradients.by_key());
        for (int64_t i = 0; i < count; i += kPackVectors) {
          through_softmax(i, weights.positions(group, first + i));
        }
        multiply_lanes((dropout ? kept : softmax).by_key(), douts.grid(first), keys, count,
                       douts.features, dvalues.grid(), first > 0);
        if (dscores) {
          incoming.read(group, first, count, kept.by_query());
          const Vec* from = kept.by_key().data;
          Vec* to = gradients.by_key().data;
          for (int64_t k = 0; k < int64_t{keys} * kQueries; ++k) to[k] += from[k];
        }
        if (dprevious) outgoing.write(group, first, count, gradients.by_query());
        multiply_lanes(gradients.by_key(), weights.queries.grid(first), keys, count, dkeys.features,
                       dkeys.grid(), first > 0);
        multiply_lanes(weights.keys.grid().transposed(), gradients.by_key(), dkeys.features, keys,
                       count, dqueries.grid(first).transposed());
      }
      dqueries.scale(scale);
      dqueries.write(group);
      dkeys.write(group);
      dvalues.write(group);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
