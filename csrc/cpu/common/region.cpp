#include "cpu/common/region.h"

#include <type_traits>

#include "cpu/simd/formats.h"
#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Elements of one format, by memcpy: a tensor over a foreign buffer can be misaligned.
template <typename Format>
struct Elements {
  using Element = typename Format::Element;
  using Stored = typename Format::Stored;
  char* base;

  TSFAST_INLINE char* at(int64_t index) const { return base + index * int64_t{sizeof(Element)}; }

  TSFAST_INLINE Vec get(int64_t index) const {
    Stored stored;
    std::memcpy(&stored, at(index), sizeof stored);
    return Format::widen(stored);
  }

  TSFAST_INLINE void set(int64_t index, Vec value) const {
    const Stored stored = Format::narrow(value);
    std::memcpy(at(index), &stored, sizeof stored);
  }

  // The lanes past `count` repeat the last element.
  TSFAST_INLINE Vec gather(int64_t index, int64_t stride, int count) const {
    Stored stored{};
    TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
      Element element;
      std::memcpy(&element, at(index + smaller(lane, count - 1) * stride), sizeof element);
      stored[lane] = element;
    }
    return Format::widen(stored);
  }

  TSFAST_INLINE void scatter(int64_t index, int64_t stride, int count, Vec value) const {
    const Stored stored = Format::narrow(value);
    TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
      const Element element = stored[lane];
      if (lane < count) std::memcpy(at(index + lane * stride), &element, sizeof element);
    }
  }

  // Only `count` elements' memory is touched.
  TSFAST_INLINE Vec get(int64_t index, int count) const {
    return is_masked() ? load(reinterpret_cast<float*>(at(index)), count) : gather(index, 1, count);
  }
  TSFAST_INLINE void set(int64_t index, Vec value, int count) const {
    is_masked() ? store(reinterpret_cast<float*>(at(index)), value, count)
                : scatter(index, 1, count, value);
  }

  // These instruction sets load and store a part of a vector of floats, at any address.
  static constexpr bool is_masked() {
#if TSFAST_NATIVE_AVX512 || TSFAST_NATIVE_AVX2
    return std::is_same_v<Element, float>;
#else
    return false;
#endif
  }
};

template <typename Body>
TSFAST_INLINE void with_elements(const Tensor& tensor, Body body) {
  char* base = tensor.as<char>();
  switch (tensor.dtype) {
    case DType::kBFloat16:
      return body(Elements<BFloat16>{base});
    case DType::kFloat16:
      return body(Elements<Float16>{base});
    case DType::kBool:
      return body(Elements<Bool>{base});
    default:
      return body(Elements<Float32>{base});
  }
}

// Rows that follow one another on both sides are one long row.
TSFAST_INLINE Region merged(const Region& r, int64_t pitch) {
  const int64_t step = r.columns == 1 ? r.row_stride : r.column_stride;
  if (pitch != r.columns || r.row_stride != r.columns * step) return r;
  return {r.tensor, r.offset, 1, 0, r.rows * r.columns, step};
}

// Calls body(element in the tensor, element in the dense array) for whole vectors that cover the
// region. A row's last vector overlaps the one before it, which a copy does not mind.
template <typename Body>
TSFAST_INLINE void cover(const Region& region, int64_t pitch, Body body) {
  const int64_t last = region.columns - kLanes, step = region.column_stride;
  for (int64_t row = 0; row < region.rows; ++row) {
    const int64_t stored = region.offset + row * region.row_stride, dense = row * pitch;
    for (int64_t column = 0; column < last; column += kLanes) {
      body(stored + column * step, dense + column);
    }
    body(stored + last * step, dense + last);
  }
}

// Copies `count` lines of `length` consecutive elements into `length` lines of `count`.
template <typename From, typename To>
void copy_transposed(From from, int64_t from_pitch, To to, int64_t to_pitch, int64_t count,
                     int64_t length) {
  // As in `cover`, the last block overlaps the one before it.
  const auto for_each_block = [](int64_t size, auto body) TSFAST_LAMBDA {
    for (int64_t i = 0; i < size; i += kLanes) body(smaller(i, larger(0, size - kLanes)));
  };
  const auto copy = [&](int lines, int lanes) TSFAST_LAMBDA {
    for_each_block(length, [&](int64_t i) TSFAST_LAMBDA {
      for_each_block(count, [&](int64_t line) TSFAST_LAMBDA {
        Vec block[kLanes];
        int64_t index = line * from_pitch + i;
        TSFAST_UNROLL for (int k = 0; k < kLanes; ++k, index += from_pitch) {
          block[k] = k >= lines        ? Vec{}
                     : lanes == kLanes ? from.get(index)
                                       : from.get(index, lanes);
        }
        transpose(block);
        index = i * to_pitch + line;
        TSFAST_UNROLL for (int k = 0; k < kLanes; ++k, index += to_pitch) {
          if (k < lanes) lines == kLanes ? to.set(index, block[k]) : to.set(index, block[k], lines);
        }
      });
    });
  };
  if (count >= kLanes && length >= kLanes) return copy(kLanes, kLanes);
  if (count >= kLanes) return copy(kLanes, length);
  copy(count, kLanes);
}

// Whether the region runs down its columns, and has enough of a block to be worth transposing.
TSFAST_INLINE bool is_transposed(const Region& r) {
  return r.row_stride == 1 && r.column_stride > 1 && smaller(r.rows, r.columns) > 2 &&
         larger(r.rows, r.columns) >= kLanes;
}

TSFAST_INLINE Elements<Float32> dense(const float* array) {
  return {reinterpret_cast<char*>(const_cast<float*>(array))};
}

}  // namespace

void read(const Region& from, float* to, int64_t pitch) {
  if (is_transposed(from)) {
    return with_elements(from.tensor, [&](auto elements) TSFAST_LAMBDA {
      elements.base = elements.at(from.offset);
      copy_transposed(elements, from.column_stride, dense(to), pitch, from.columns, from.rows);
    });
  }
  const Region region = merged(from, pitch);
  const int64_t step = region.column_stride;
  with_elements(region.tensor, [=](auto elements) TSFAST_LAMBDA {
    if (region.columns < kLanes) {
      for (int64_t row = 0; row < region.rows; ++row) {
        const Vec value =
            elements.gather(region.offset + row * region.row_stride, step, region.columns);
        // With no gaps between the rows, a whole vector only spills into those still to come.
        const bool spills = pitch == region.columns && (region.rows - row) * pitch >= kLanes;
        spills ? store(to + row * pitch, value) : store(to + row * pitch, value, region.columns);
      }
    } else if (step == 1) {
      cover(region, pitch, [=](int64_t i, int64_t j) { store(to + j, elements.get(i)); });
    } else if (step == 0) {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { store(to + j, splat(elements.gather(i, 0, 1)[0])); });
    } else {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { store(to + j, elements.gather(i, step, kLanes)); });
    }
  });
}

void write(const Region& to, const float* from, int64_t pitch) {
  if (is_transposed(to)) {
    return with_elements(to.tensor, [&](auto elements) TSFAST_LAMBDA {
      elements.base = elements.at(to.offset);
      copy_transposed(dense(from), pitch, elements, to.column_stride, to.rows, to.columns);
    });
  }
  const Region region = merged(to, pitch);
  const int64_t step = region.column_stride;
  with_elements(region.tensor, [=](auto elements) TSFAST_LAMBDA {
    if (region.columns < kLanes) {
      for (int64_t row = 0; row < region.rows; ++row) {
        const Vec value = load(from + row * pitch, region.columns);
        elements.scatter(region.offset + row * region.row_stride, step, region.columns, value);
      }
    } else if (step == 1) {
      cover(region, pitch, [=](int64_t i, int64_t j) { elements.set(i, load(from + j)); });
    } else {
      cover(region, pitch,
            [=](int64_t i, int64_t j) { elements.scatter(i, step, kLanes, load(from + j)); });
    }
  });
}

}  // namespace tsfast::TSFAST_ISA
