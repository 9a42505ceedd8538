// Several vectors as one value, which unrolls a loop: one's latency hides behind the others' work.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

constexpr int kUnroll = 4;

template <int kCount = kUnroll>
struct Unrolled {
  Vec part[kCount];
};

template <int kCount>
TSFAST_INLINE Vec part_of(const Unrolled<kCount>& vectors, int index) {
  return vectors.part[index];
}
TSFAST_INLINE Vec part_of(Vec value, int) { return value; }
TSFAST_INLINE Vec part_of(float value, int) { return splat(value); }

// Applies `function` to the arguments' vectors. A float or a Vec stands for itself in every part.
template <typename Function, int kCount, typename... Rest>
TSFAST_INLINE Unrolled<kCount> map(Function function, const Unrolled<kCount>& first,
                                   const Rest&... rest) {
  Unrolled<kCount> result;
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) {
    result.part[i] = function(first.part[i], part_of(rest, i)...);
  }
  return result;
}

template <int kCount, typename Other>
TSFAST_INLINE Unrolled<kCount> operator+(const Unrolled<kCount>& left, const Other& right) {
  return map(kAdd, left, right);
}
template <int kCount, typename Other>
TSFAST_INLINE Unrolled<kCount> operator-(const Unrolled<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a - b; }, left, right);
}
template <int kCount, typename Other>
TSFAST_INLINE Unrolled<kCount> operator*(const Unrolled<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a * b; }, left, right);
}

template <int kCount>
TSFAST_INLINE Unrolled<kCount> abs(const Unrolled<kCount>& vectors) {
  return map([](Vec part) TSFAST_LAMBDA { return abs(part); }, vectors);
}
template <int kCount>
TSFAST_INLINE Unrolled<kCount> at_most(const Unrolled<kCount>& vectors, float limit) {
  return map([=](Vec part) TSFAST_LAMBDA { return at_most(part, limit); }, vectors);
}
template <int kCount>
TSFAST_INLINE Unrolled<kCount> at_least(const Unrolled<kCount>& vectors, float limit) {
  return map([=](Vec part) TSFAST_LAMBDA { return at_least(part, limit); }, vectors);
}

template <int kCount>
TSFAST_INLINE Unrolled<kCount> in_registers(const Unrolled<kCount>& vectors) {
  return map([](Vec part) TSFAST_LAMBDA { return in_register(part); }, vectors);
}

// Horner's rule, from the highest coefficient down.
template <int kCount, typename... Rest>
TSFAST_INLINE Unrolled<kCount> polynomial(const Unrolled<kCount>& x, float highest, float next,
                                          Rest... rest) {
  Unrolled<kCount> value = x * highest + next;
  ((value = value * x + rest), ...);
  return value;
}

template <int kCount = kUnroll>
TSFAST_INLINE Unrolled<kCount> load_unrolled(const float* from) {
  Unrolled<kCount> vectors;
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) vectors.part[i] = load(from + i * kLanes);
  return vectors;
}

template <int kCount>
TSFAST_INLINE void store(float* to, const Unrolled<kCount>& vectors) {
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) store(to + i * kLanes, vectors.part[i]);
}

template <int kCount>
TSFAST_INLINE Vec sum_parts(const Unrolled<kCount>& vectors) {
  Unrolled<kCount> sums = vectors;
  TSFAST_UNROLL for (int gap = kCount / 2; gap > 0; gap /= 2) {
    TSFAST_UNROLL for (int i = 0; i < gap; ++i) sums.part[i] += sums.part[i + gap];
  }
  return sums.part[0];
}

template <int kCount>
TSFAST_INLINE Vec add_products(Vec total, const Unrolled<kCount>& a, const Unrolled<kCount>& b) {
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) total += a.part[i] * b.part[i];
  return total;
}

// A Span of kCount whole vectors.
template <int kCount>
struct UnrolledSpan {
  using Value = Unrolled<kCount>;
  int64_t offset;

  TSFAST_INLINE Value load(const float* array) const {
    return load_unrolled<kCount>(array + offset);
  }
  TSFAST_INLINE void store(float* array, const Value& value) const {
    TSFAST_ISA::store(array + offset, value);
  }
  TSFAST_INLINE Value masked(const Value& value) const { return value; }
  TSFAST_INLINE UnrolledSpan whole() const { return *this; }
};

// One of the vectors after an array's last UnrolledSpan. The array may end inside it.
struct TailSpan {
  using Value = Unrolled<1>;
  int64_t offset;
  int count;

  TSFAST_INLINE Value load(const float* array) const {
    return {count == kLanes ? TSFAST_ISA::load(array + offset)
                            : TSFAST_ISA::load(array + offset, count)};
  }
  TSFAST_INLINE void store(float* array, const Value& value) const {
    count == kLanes ? TSFAST_ISA::store(array + offset, value)
                    : TSFAST_ISA::store(array + offset, value.part[0], count);
  }
  // 0 past the array's end.
  TSFAST_INLINE Value masked(const Value& value) const {
    return {only_where(lane_numbers() < count, value.part[0])};
  }
  // For an array that has room for the whole vector.
  TSFAST_INLINE UnrolledSpan<1> whole() const { return {offset}; }
};

// Memory that a loop prefetches in step with its own row, which hides the wait behind the
// arithmetic. The address need not be valid.
struct PrefetchFrom {
  const float* base = nullptr;
  int64_t offset = 0;

  template <int kCount>
  TSFAST_INLINE void prefetch(UnrolledSpan<kCount> at) const {
    TSFAST_UNROLL for (int i = 0; i < kCount * kLanes; i += kLine) {
      TSFAST_ISA::prefetch(base, offset + at.offset + i);
    }
  }
  TSFAST_INLINE void prefetch(TailSpan at) const { prefetch(at.whole()); }
};

// Calls body(span) for spans that cover the elements from `begin` to `end`.
template <int kCount = kUnroll, typename Body>
TSFAST_INLINE void for_each_unrolled(int64_t begin, int64_t end, Body body) {
  for (; begin + kCount * kLanes <= end; begin += kCount * kLanes)
    body(UnrolledSpan<kCount>{begin});
  for (; begin < end; begin += kLanes) {
    body(TailSpan{begin, static_cast<int>(smaller(kLanes, end - begin))});
  }
}

}  // namespace tsfast::TSFAST_ISA
