// Four floats, the unit of transposition on every instruction set.
#pragma once

#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

using UnalignedQuad __attribute__((aligned(1))) = Quad;

TSFAST_INLINE Quad load_quad(const float* from) {
  return *reinterpret_cast<const UnalignedQuad*>(from);
}
TSFAST_INLINE void store_quad(float* to, Quad value) {
  *reinterpret_cast<UnalignedQuad*>(to) = value;
}

// to(j)[i] = from(i)[j] for i and j under 4.
template <typename From, typename To>
TSFAST_INLINE void transpose_quads(From from, To to) {
  const Quad a = load_quad(from(0)), b = load_quad(from(1));
  const Quad c = load_quad(from(2)), d = load_quad(from(3));
#ifdef __x86_64__  // GCC would rebuild the portable form from single floats.
  Quad rows[4] = {a, b, c, d};
  _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store_quad(to(j), rows[j]);
#else
  TSFAST_UNROLL for (int j = 0; j < 4; ++j) store_quad(to(j), Quad{a[j], b[j], c[j], d[j]});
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
