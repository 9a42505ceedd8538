// The activations and their gradients, kPiece elements at a time.
#include "cpu/common/activation.h"

#include "cpu/simd/gelu.h"

namespace tsfast::TSFAST_ISA {
namespace {

// `values` times the factors of consecutive positions.
template <int kCount>
TSFAST_INLINE Unrolled<kCount> dropped(const Unrolled<kCount>& values, Dropout dropout,
                                       int64_t first) {
  if (!dropout) return values;
  Unrolled<kCount> factors;
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) {
    factors.part[i] = dropout.factors_from(first + i * kLanes);
  }
  return values * factors;
}

}  // namespace

void Activation::forward(const float* x, const float* residual, float* y, int64_t count,
                         int64_t position) {
  const Dropout dropout = dropout_;
  const Kind kind = kind_;
  const bool direct = kind == kGelu && !dropout && !residual && x != y;
  for (int64_t start = 0; start < count; start += kPiece) {
    const int64_t length = smaller(kPiece, count - start);
    const float* values = kind == kGelu ? values_ : x + start;
    float* out = y + start;
    if (kind == kGelu)
      gelu(x + start, length, direct ? out : values_, nullptr, {x, start + kPiece},
           {y, start + kPiece});
    if (direct) continue;
    for_each_unrolled(0, length, [=](auto at) TSFAST_LAMBDA {
      auto result = kind == kRelu ? at_least(at.load(values), 0) : at.load(values);
      result = dropped(result, dropout, position + start + at.offset);
      at.store(out, residual ? result + at.load(residual + start) : result);
    });
  }
}

void Activation::backward(const float* x, const float* dy, float* dx, float* y, int64_t count,
                          int64_t position) {
  const Dropout dropout = dropout_;
  const Kind kind = kind_;
  for (int64_t start = 0; start < count; start += kPiece) {
    const int64_t length = smaller(kPiece, count - start);
    const float *inputs = x ? x + start : nullptr, *slopes = slopes_;
    const float* values = kind == kGelu ? values_ : inputs;
    if (kind == kGelu) gelu(inputs, length, values_, slopes_, {dy, start}, {x, start + kPiece});
    for_each_unrolled<2>(0, length, [=](auto at) TSFAST_LAMBDA {
      auto gradient = at.load(dy + start);
      const auto ones = map([](Vec) TSFAST_LAMBDA { return splat(1); }, gradient);
      const auto factors = dropped(ones, dropout, position + start + at.offset);
      gradient = gradient * factors;
      // The slope at an infinity is NaN in PyTorch, which tells a gradient scaler to skip the step.
      if (kind == kGelu) gradient = gradient * (at.load(inputs) * 0.f + at.load(slopes));
      if (kind == kRelu) {
        gradient = map([](Vec v, Vec g) TSFAST_LAMBDA { return only_where(~(v <= 0), g); },
                       at.load(inputs), gradient);
      }
      if (y)
        at.store(y + start,
                 (kind == kRelu ? at_least(at.load(values), 0) : at.load(values)) * factors);
      at.store(dx + start, gradient);
    });
  }
}

}  // namespace tsfast::TSFAST_ISA
