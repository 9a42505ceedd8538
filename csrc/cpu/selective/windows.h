// Reads `[B, H, C]` windows a few whole steps at a time, as flat arrays.
#pragma once

#include <initializer_list>

#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {

// Consecutive steps of one window, small enough for L1.
struct Piece {
  int64_t window, step, steps, variables;

  int64_t size() const { return steps * variables; }

  Region of(In tensor) const {
    const int64_t offset = window * tensor.stride[0] + step * tensor.stride[1];
    return {tensor, offset, steps, tensor.stride[1], variables, tensor.stride[2]};
  }
};

struct Windows {
  int64_t count, horizon, variables;
  int64_t fewest_steps = 1;
  int64_t piece_steps = smaller(horizon, larger(fewest_steps, 2048 / variables));
  int64_t piece_size = piece_steps * variables, pieces_each = divide_up(horizon, piece_steps);

  // Where time is innermost, a piece takes whole cache lines of each series.
  static Windows of(In x) {
    return {x.size[0], x.size[1], x.size[2], x.stride[1] == 1 ? kLine : 1};
  }

  // For elementwise work: one long window, if all the tensors' windows follow one another.
  static Windows joined(In x, std::initializer_list<const Tensor*> others) {
    bool follow = x.stride[0] == x.size[1] * x.stride[1];
    for (const Tensor* other : others) follow &= other->stride[0] == x.size[1] * other->stride[1];
    return follow ? Windows{1, x.size[0] * x.size[1], x.size[2]} : of(x);
  }

  int64_t pieces() const { return count * pieces_each; }

  Piece piece(int64_t window, int64_t index) const {
    const int64_t step = index * piece_steps;
    return {window, step, smaller(piece_steps, horizon - step), variables};
  }
  Piece piece(int64_t index) const { return piece(index / pieces_each, index % pieces_each); }

  bool inside(int64_t start, int64_t num_steps) const {
    return start >= 0 && start <= num_steps - horizon;
  }
};

// The hardware prefetcher restarts on every page, and these arrays are too short for it to help.
template <typename Span, typename... Arrays>
TSFAST_INLINE void prefetch_ahead(Span at, Arrays... arrays) {
  (prefetch(arrays, at.offset + 32 * kLine), ...);
}

// A piece of prediction, target and mask.
struct Errors {
  const float *prediction, *target, *mask;

  template <typename Span>
  TSFAST_INLINE Vec get(Span at) const {
    prefetch_ahead(at, prediction, target);
    return at.load(prediction) - at.load(target);
  }
  template <typename Span>
  TSFAST_INLINE Ints valid(Span at) const {
    return mask ? at.load(mask) != 0 : at.active();
  }
};

struct ErrorReader {
  In prediction, target, mask;
  int64_t capacity;
  StagedRegion predictions{capacity}, targets{capacity}, flags{capacity};

  TSFAST_INLINE Errors read(const Piece& piece) {
    return {predictions.input(piece.of(prediction)), targets.input(piece.of(target)),
            flags.input(piece.of(mask))};
  }
};

}  // namespace tsfast::TSFAST_ISA
