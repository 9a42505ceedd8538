// The erf GELU of a row and its derivative, from one exponential and no division.
#pragma once

#include "cpu/kernels/pack.h"
#include "cpu/kernels/parallel.h"

namespace tsfast::TSFAST_ISA {

// With a = |x| and the normal tail q = Phi(-a):
//   gelu(x) = max(x, 0) - a q,    gelu'(-a) = q R(a),    gelu'(a) = 1 - gelu'(-a).
class Gelu {
 public:
  explicit Gelu(int64_t capacity) : tails_(capacity), derivatives_(capacity) {}

  // `count` is a multiple of kPackLanes. `x` must keep its values until they have been used.
  void evaluate(const float* x, int64_t count);
  void differentiate();

  // After `evaluate`.
  TSFAST_INLINE Pack value(int64_t j) const {
    // Minus infinity gives NaN, as it does in PyTorch.
    return map([](Vec x, Vec q) TSFAST_LAMBDA { return at_least(x, 0) - abs(x) * q; },
               load_pack(x_ + j), load_pack(tails_ + j));
  }

  // After `differentiate`.
  TSFAST_INLINE Pack derivative(int64_t j) const { return load_pack(derivatives_ + j); }

  // After `differentiate`: the GELU at points close to x, with no rounding but that of q.
  TSFAST_INLINE Doubles value_near(int64_t j, Doubles points) const {
    const Doubles x = load_doubles(x_ + j), tail = load_doubles(tails_ + j);
    return x * (x < 0 ? tail : 1 - tail) + (points - x) * load_doubles(derivatives_ + j);
  }

 private:
  const float* x_ = nullptr;
  int64_t count_ = 0;
  Buffer<float> tails_, derivatives_;
};

}  // namespace tsfast::TSFAST_ISA
