// Several vectors that move in step, so that one's latency hides behind the others' work.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

template <int kCount>
struct Vectors {
  Vec part[kCount];
};

constexpr int kPackVectors = 4;
constexpr int kPackLanes = kPackVectors * kLanes;
using Pack = Vectors<kPackVectors>;

template <int kCount>
TSFAST_INLINE Vec part_of(const Vectors<kCount>& pack, int index) {
  return pack.part[index];
}
TSFAST_INLINE Vec part_of(Vec value, int) { return value; }
TSFAST_INLINE Vec part_of(float value, int) { return splat(value); }

// Applies `function` to the arguments' vectors. A float or a Vec stands for itself in every part.
template <typename Function, int kCount, typename... Rest>
TSFAST_INLINE Vectors<kCount> map(Function function, const Vectors<kCount>& first,
                                  const Rest&... rest) {
  Vectors<kCount> result;
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) {
    result.part[i] = function(first.part[i], part_of(rest, i)...);
  }
  return result;
}

template <int kCount, typename Other>
TSFAST_INLINE Vectors<kCount> operator+(const Vectors<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a + b; }, left, right);
}
template <int kCount, typename Other>
TSFAST_INLINE Vectors<kCount> operator-(const Vectors<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a - b; }, left, right);
}
template <int kCount, typename Other>
TSFAST_INLINE Vectors<kCount> operator*(const Vectors<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a * b; }, left, right);
}
template <int kCount, typename Other>
TSFAST_INLINE Vectors<kCount> operator/(const Vectors<kCount>& left, const Other& right) {
  return map([](Vec a, Vec b) TSFAST_LAMBDA { return a / b; }, left, right);
}

template <int kCount>
TSFAST_INLINE Vectors<kCount> abs(const Vectors<kCount>& pack) {
  return map([](Vec part) TSFAST_LAMBDA { return abs(part); }, pack);
}
template <int kCount>
TSFAST_INLINE Vectors<kCount> at_most(const Vectors<kCount>& pack, float limit) {
  return map([=](Vec part) TSFAST_LAMBDA { return at_most(part, limit); }, pack);
}
template <int kCount>
TSFAST_INLINE Vectors<kCount> at_least(const Vectors<kCount>& pack, float limit) {
  return map([=](Vec part) TSFAST_LAMBDA { return at_least(part, limit); }, pack);
}

template <int kCount>
TSFAST_INLINE Vectors<kCount> in_registers(const Vectors<kCount>& pack) {
  return map([](Vec part) TSFAST_LAMBDA { return in_register(part); }, pack);
}

// Horner's rule, from the highest coefficient down.
template <int kCount, typename... Rest>
TSFAST_INLINE Vectors<kCount> polynomial(const Vectors<kCount>& x, float highest, float next,
                                         Rest... rest) {
  Vectors<kCount> value = x * highest + next;
  ((value = value * x + rest), ...);
  return value;
}

TSFAST_INLINE Pack splat_pack(float value) {
  return map([](Vec, Vec same) TSFAST_LAMBDA { return same; }, Pack{}, value);
}

template <int kCount = kPackVectors>
TSFAST_INLINE Vectors<kCount> load_pack(const float* from) {
  Vectors<kCount> pack;
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) pack.part[i] = load(from + i * kLanes);
  return pack;
}

template <int kCount>
TSFAST_INLINE void store(float* to, const Vectors<kCount>& pack) {
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) store(to + i * kLanes, pack.part[i]);
}

// `condition` holds a comparison's bits.
TSFAST_INLINE Pack only_where(const Pack& condition, const Pack& value) {
  return map([](Vec c, Vec v) TSFAST_LAMBDA { return only_where((Ints)c, v); }, condition, value);
}

template <int kCount>
TSFAST_INLINE Vec fold(const Vectors<kCount>& pack) {
  Vectors<kCount> sums = pack;
  TSFAST_UNROLL for (int gap = kCount / 2; gap > 0; gap /= 2) {
    TSFAST_UNROLL for (int i = 0; i < gap; ++i) sums.part[i] += sums.part[i + gap];
  }
  return sums.part[0];
}

template <int kCount>
TSFAST_INLINE Vec add_products(Vec total, const Vectors<kCount>& a, const Vectors<kCount>& b) {
  TSFAST_UNROLL for (int i = 0; i < kCount; ++i) total += a.part[i] * b.part[i];
  return total;
}

// A place in an array that holds kCount whole vectors.
template <int kCount>
struct PackPlace {
  using Value = Vectors<kCount>;
  int64_t offset;

  TSFAST_INLINE Value get(const float* array) const { return load_pack<kCount>(array + offset); }
  TSFAST_INLINE void set(float* array, const Value& value) const { store(array + offset, value); }
  TSFAST_INLINE Value masked(const Value& value) const { return value; }
  TSFAST_INLINE PackPlace whole() const { return *this; }
};

// One of the vectors after an array's last whole pack. The array may end inside it.
struct TailPlace {
  using Value = Vectors<1>;
  int64_t offset;
  int count;

  TSFAST_INLINE Value get(const float* array) const {
    return {count == kLanes ? load(array + offset) : load(array + offset, count)};
  }
  TSFAST_INLINE void set(float* array, const Value& value) const {
    count == kLanes ? store(array + offset, value) : store(array + offset, value.part[0], count);
  }
  // 0 past the array's end.
  TSFAST_INLINE Value masked(const Value& value) const {
    return {only_where(lane_numbers() < count, value.part[0])};
  }
  // For an array that has room for the whole vector.
  TSFAST_INLINE PackPlace<1> whole() const { return {offset}; }
};

// Memory that will be wanted soon. A loop asks for it in step with its own row, which hides the
// wait behind the arithmetic. The address need not be valid.
struct Ahead {
  const float* base = nullptr;
  int64_t offset = 0;

  // An unmapped address is slow to prefetch, so a loop that has nothing to fetch names its own row.
  TSFAST_INLINE Ahead or_else(const float* row) const { return base ? *this : Ahead{row}; }

  template <int kCount>
  TSFAST_INLINE void fetch(PackPlace<kCount> at) const {
    TSFAST_UNROLL for (int i = 0; i < kCount * kLanes; i += kLine) {
      prefetch(base, offset + at.offset + i);
    }
  }
  TSFAST_INLINE void fetch(TailPlace at) const { fetch(at.whole()); }
};

// Calls body(place) for places that cover the elements from `begin` to `end`.
template <int kCount = kPackVectors, typename Body>
TSFAST_INLINE void for_each_pack(int64_t begin, int64_t end, Body body) {
  for (; begin + kCount * kLanes <= end; begin += kCount * kLanes) body(PackPlace<kCount>{begin});
  for (; begin < end; begin += kLanes) {
    body(TailPlace{begin, static_cast<int>(smaller(kLanes, end - begin))});
  }
}

}  // namespace tsfast::TSFAST_ISA
