// The steps of a GRU or a tanh RNN. Samples are independent, so a thread takes a few of them
// through all the steps, and the weights stay in its cache. Every tensor is contiguous float32.
#include "cpu/linear/layer.h"
#include "cpu/simd/exponential.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int64_t kSamples = 3 * kBlockRows;

TSFAST_INLINE Vec sigmoid(Vec x) {
  const Vec small = power_of_two(to_base_two(-abs(x)));
  return (x < 0 ? small : splat(1)) / (1 + small);
}

// Near 0 the quotient would cancel, so a Taylor series takes over. Near 1 the distance from 1
// is computed, since the derivative depends on that.
TSFAST_INLINE Vec tanh(Vec x) {
  const Vec small = power_of_two(to_base_two(-2 * abs(x)));
  const Ints is_near_one = small < 0.25f;
  const Vec ratio = (is_near_one ? 2 * small : 1 - small) / (1 + small);
  const Vec far = is_near_one ? 1 - ratio : ratio;
  const Vec square = x * x, high = (square * (62.f / 2835) - 17.f / 315) * square + 2.f / 15;
  const Vec near = x + x * square * (high * square - 1.f / 3);
  return abs(x) < 0.25f ? near : x < 0 ? -far : far;
}

// Calls body(first sample, samples) for each of a thread's groups, which are about equal.
struct Groups {
  const int64_t batch, cost;
  const int64_t count = smaller(batch, round_up(divide_up(batch, kSamples), 2));
  const Split split{count, cost};

  template <typename Body>
  void for_each(const Worker& worker, Body body) const {
    worker.for_each([&](int64_t group, int64_t) {
      body(batch * group / count, batch * (group + 1) / count - batch * group / count);
    });
  }
};

// `input` and `product` hold the reset, update and new parts. `gates` gets those three gates and
// the product's new part, if it is not null.
void gru_step(const float* input, const float* product, const float* before, float* after,
              float* gates, int64_t width) {
  for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
    const Vec reset = sigmoid(at.load(input) + at.load(product));
    const Vec update = sigmoid(at.load(input + width) + at.load(product + width));
    const Vec recurrent = at.load(product + 2 * width);
    const Vec fresh = tanh(at.load(input + 2 * width) + reset * recurrent);
    at.store(after, (at.load(before) - fresh) * update + fresh);
    if (!gates) return;
    at.store(gates, reset), at.store(gates + width, update);
    at.store(gates + 2 * width, fresh), at.store(gates + 3 * width, recurrent);
  });
}

// `carried` comes in as the state's gradient from later steps. It leaves as the part of the earlier
// state's gradient that bypasses the product.
void gru_step_backward(const float* before, const float* gates, const float* dafter, float* carried,
                       float* dinput, float* dproduct, int64_t width) {
  for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
    const Vec reset = at.load(gates), update = at.load(gates + width);
    const Vec fresh = at.load(gates + 2 * width), gradient = at.load(dafter) + at.load(carried);
    const Vec dfresh = gradient * (1 - update) * (1 - fresh * fresh);
    const Vec dreset = dfresh * at.load(gates + 3 * width) * reset * (1 - reset);
    const Vec dupdate = gradient * (at.load(before) - fresh) * update * (1 - update);
    at.store(dinput, dreset), at.store(dproduct, dreset);
    at.store(dinput + width, dupdate), at.store(dproduct + width, dupdate);
    at.store(dinput + 2 * width, dfresh), at.store(dproduct + 2 * width, dfresh * reset);
    at.store(carried, gradient * update);
  });
}

}  // namespace

void recurrence_forward(In inputs, In initial, In weight, In bias, Out states, Out gates) {
  const int64_t steps = states.size[0], batch = states.size[1], width = states.size[2];
  const Linear layer(weight, bias, kLanes, kLanes, false);
  const Groups groups{batch, steps * layer.row_cost()};
  prefer_huge_pages(states);
  prefer_huge_pages(gates);
  parallel(groups.split, [&](const Worker& worker) {
    const Buffer<float> products(kSamples * layer.out_pitch);
    groups.for_each(worker, [&](int64_t first, int64_t samples) {
      const float* before = initial.as() + first * width;
      for (int64_t row = first; row < steps * batch; row += batch) {
        layer.forward({before, width}, samples, products,
                      rows_to_prefetch(inputs, row, samples, layer.outputs));
        for (int64_t i = 0; i < samples; ++i) {
          const float* input = inputs.as() + (row + i) * layer.outputs;
          const float* product = products + i * layer.out_pitch;
          float* after = states.as() + (row + i) * width;
          if (layer.outputs == width) {
            for_each_vector(width, [=](auto at) TSFAST_LAMBDA {
              at.store(after, tanh(at.load(input) + at.load(product)));
            });
          } else {
            float* kept = gates ? gates.as() + (row + i) * 4 * width : nullptr;
            gru_step(input, product, before + i * width, after, kept, width);
          }
        }
        before = states.as() + row * width;
      }
    });
  });
}

// An RNN has no `gates`, and no `dproducts`, since those equal its `dinputs`.
void recurrence_backward(In initial, In weight, In states, In gates, In dstates, Out dinputs,
                         Out dinitial, Out dproducts) {
  const int64_t steps = states.size[0], batch = states.size[1], width = states.size[2];
  const int64_t parts = weight.size[0], pitch = round_up(width, kLanes);
  const Buffer<float> padded_weight(parts * pitch, kZeroed);
  copy_rows(weight.as(), width, padded_weight, pitch, parts, width);
  const Groups groups{batch, steps * (parts + parts * width / 8)};
  prefer_huge_pages(dinputs);
  prefer_huge_pages(dproducts);
  parallel(groups.split, [&](const Worker& worker) {
    const Buffer<float> all_carried(kSamples * pitch);
    groups.for_each(worker, [&](int64_t first, int64_t samples) {
      std::memset(all_carried, 0, samples * pitch * sizeof(float));
      for (int64_t row = (steps - 1) * batch + first; row >= 0; row -= batch) {
        const float* before =
            row < batch ? initial.as() + row * width : states.as() + (row - batch) * width;
        float* dproduct = (gates ? dproducts : dinputs).as() + row * parts;
        for (int64_t i = 0; i < samples; ++i) {
          const float* dafter = dstates.as() + (row + i) * width;
          float *carried = all_carried + i * pitch, *dinput = dinputs.as() + (row + i) * parts;
          if (gates) {
            gru_step_backward(before + i * width, gates.as() + (row + i) * 4 * width, dafter,
                              carried, dinput, dproduct + i * parts, width);
          } else {
            for_each_vector(width, [&](auto at) TSFAST_LAMBDA {
              const Vec after = at.load(states.as() + (row + i) * width);
              at.store(dinput, (at.load(dafter) + at.load(carried)) * (1 - after * after));
            });
          }
        }
        multiply({dproduct, parts, 1}, {padded_weight, pitch}, samples, parts, pitch,
                 gates ? Rows{all_carried, pitch} : Rows{}, all_carried, pitch,
                 rows_to_prefetch(gates, row - batch, samples, 4 * width));
      }
      copy_rows(all_carried, pitch, dinitial.as() + first * width, width, samples, width);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
