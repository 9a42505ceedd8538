// A tensor's last dimension as rows, a tile that fits the first-level cache at a time.
#pragma once

#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {

struct RowTiles {
  int64_t total, width, pitch, rows;

  RowTiles(In tensor, int64_t width, int64_t rows)
      : total(elements(tensor) / width), width(width), pitch(round_up(width, kLanes)), rows(rows) {}
  RowTiles(In tensor, int64_t width)
      : RowTiles(tensor, width, larger(1, smaller(64, 2048 / width))) {}

  int64_t count() const { return divide_up(total, rows); }
  int64_t cost() const { return rows * pitch; }
  StagedRows stage(In tensor) const { return StagedRows(tensor, rows, width, width); }

  // Calls body(first row, rows, chunk) for each of a thread's tiles.
  template <typename Body>
  TSFAST_INLINE void for_each(const Worker& worker, Body body) const {
    worker.for_each([&](int64_t tile, int64_t chunk) {
      body(tile * rows, smaller(rows, total - tile * rows), chunk);
    });
  }
};

// The sum of term(row), in short runs: added one by one, like terms would all round the same way.
template <int64_t kRun = 12, typename Term>
TSFAST_INLINE auto column_sum(int64_t rows, Term term) {
  decltype(term(0)) total{};
  for (int64_t first = 0; first < rows; first += kRun) {
    auto run = term(first);
    for (int64_t row = first + 1; row < smaller(first + kRun, rows); ++row) run = run + term(row);
    total = total + run;
  }
  return total;
}

// The sum of term(span) over a row.
template <typename Term>
TSFAST_INLINE float row_sum(int64_t width, Term term) {
  Vec total{};
  for_each_vector(width, [&](auto at) TSFAST_LAMBDA { total += at.masked(term(at)); });
  return sum(total);
}

}  // namespace tsfast::TSFAST_ISA
