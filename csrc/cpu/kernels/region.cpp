#include "cpu/kernels/region.h"

#include "cpu/kernels/formats.h"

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

}  // namespace

void read(const Region& from, float* to, int64_t pitch) {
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
