// Several vectors that move in step, so that one's latency hides behind the others' work.
#pragma once

#include "cpu/kernels/simd.h"

namespace tsfast::TSFAST_ISA {

constexpr int kPackVectors = 4;
constexpr int kPackLanes = kPackVectors * kLanes;

struct Pack {
  Vec part[kPackVectors];
};

TSFAST_INLINE Vec part_of(const Pack& pack, int index) { return pack.part[index]; }
TSFAST_INLINE Vec part_of(float value, int) { return splat(value); }

// Applies `function` to the arguments' vectors. A float stands for itself in every lane.
template <typename Function, typename... Arguments>
TSFAST_INLINE Pack map(Function function, const Arguments&... arguments) {
  Pack result;
  TSFAST_UNROLL for (int i = 0; i < kPackVectors; ++i) {
    result.part[i] = function(part_of(arguments, i)...);
  }
  return result;
}

template <typename Other>
TSFAST_INLINE Pack operator+(const Pack& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a + b; }, left, right);
}
template <typename Other>
TSFAST_INLINE Pack operator-(const Pack& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a - b; }, left, right);
}
template <typename Other>
TSFAST_INLINE Pack operator*(const Pack& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a * b; }, left, right);
}

TSFAST_INLINE Pack multiply_add(const Pack& a, float b, float c) {
  return map([=](Vec part) TSFAST_LAMBDA { return multiply_add(part, b, c); }, a);
}

TSFAST_INLINE Pack splat_pack(float value) {
  return map([](Vec same) TSFAST_LAMBDA { return same; }, value);
}

TSFAST_INLINE Pack load_pack(const float* from) {
  Pack pack;
  TSFAST_UNROLL for (int i = 0; i < kPackVectors; ++i) pack.part[i] = load(from + i * kLanes);
  return pack;
}

TSFAST_INLINE void store(float* to, const Pack& pack) {
  TSFAST_UNROLL for (int i = 0; i < kPackVectors; ++i) store(to + i * kLanes, pack.part[i]);
}

// `condition` holds a comparison's bits.
TSFAST_INLINE Pack only_where(const Pack& condition, const Pack& value) {
  return map([](Vec c, Vec v) TSFAST_LAMBDA { return only_where((Ints)c, v); }, condition, value);
}

TSFAST_INLINE Vec fold(const Pack& pack) {
  Pack sums = pack;
  TSFAST_UNROLL for (int gap = kPackVectors / 2; gap > 0; gap /= 2) {
    TSFAST_UNROLL for (int i = 0; i < gap; ++i) sums.part[i] += sums.part[i + gap];
  }
  return sums.part[0];
}

}  // namespace tsfast::TSFAST_ISA
