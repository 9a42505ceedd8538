// An activation followed by dropout, on arrays of any length.
#pragma once

#include "common/dropout.h"
#include "common/primitives.h"
#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

// One stream of draws, indexed by an element's position in its series or else in the whole tensor.
class Dropout {
 public:
  Dropout(In seed, double rate, int64_t series = 0)
      : stream_(seed ? *seed.as<int64_t>() : 0, series), rate_(rate) {}

  explicit operator bool() const { return rate_.threshold > 0; }

  // 0 or the scale. A product with it keeps a dropped NaN, as PyTorch does.
  TSFAST_INLINE Vec factors(Bits positions) const {
    return only_where((Ints)stream_.draw(positions) > rate_.threshold - 1, splat(rate_.scale));
  }

  // For positions that are `step` apart from one vector to the next.
  template <int kCount = kUnroll>
  TSFAST_INLINE Unrolled<kCount> factors(Bits first, uint32_t step) const {
    Unrolled<kCount> vectors;
    TSFAST_UNROLL for (int i = 0; i < kCount; ++i) vectors.part[i] = factors(first + i * step);
    return vectors;
  }

 private:
  DropoutStream stream_;
  DropoutRate rate_;
};

// One for each thread. An output may be one of the inputs. `position` is that of the first element.
class Activation {
 public:
  enum Kind { kIdentity, kRelu, kGelu };

  explicit Activation(int64_t kind, In seed = {}, double rate = 0)
      : kind_(static_cast<Kind>(kind)), dropout_(seed, rate) {}

  // Whether it changes anything.
  explicit operator bool() const { return kind_ != kIdentity || dropout_; }

  // y = residual + dropout(activation(x)). `residual` may be null.
  void forward(const float* x, const float* residual, float* y, int64_t count,
               int64_t position = 0);

  // Also recomputes forward into `y`. If that is null, the identity needs no `x`.
  void backward(const float* x, const float* dy, float* dx, float* y, int64_t count,
                int64_t position = 0);

 private:
  static constexpr int64_t kPiece = 512;

  Kind kind_;
  Dropout dropout_;
  alignas(64) float values_[kPiece], slopes_[kPiece];  // Of the GELU.
};

}  // namespace tsfast::TSFAST_ISA
