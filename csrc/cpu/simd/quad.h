// Four floats, the unit of transposition on every instruction set.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

using UnalignedFloat4 __attribute__((aligned(1))) = Float4;

TSFAST_INLINE Float4 load4(const float* from) {
  return *reinterpret_cast<const UnalignedFloat4*>(from);
}
TSFAST_INLINE void store4(float* to, Float4 value) {
  *reinterpret_cast<UnalignedFloat4*>(to) = value;
}

// to(j)[i] = from(i)[j] for i and j under 4.
template <typename From, typename To>
TSFAST_INLINE void transpose4x4(From from, To to) {
  const Float4 a = load4(from(0)), b = load4(from(1));
  const Float4 c = load4(from(2)), d = load4(from(3));
#ifdef __x86_64__  // GCC would rebuild the portable form from single floats.
  Float4 rows[4] = {a, b, c, d};
  _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store4(to(j), rows[j]);
#else
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store4(to(j), Float4{a[j], b[j], c[j], d[j]});
#endif
}

// Calls body(start) for spans of kSpan that cover a `count` of at least kSpan. The last overlaps
// the one before it, which a copy does not mind.
template <int kSpan, typename Body>
TSFAST_INLINE void cover_with(int64_t count, Body body) {
  for (int64_t start = 0; start < count - kSpan; start += kSpan) body(start);
  body(count - kSpan);
}

}  // namespace tsfast::TSFAST_ISA
