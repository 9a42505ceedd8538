// The residuals' running moments.
#include "cpu/selective/windows.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Cells of the table, and what float32 rounded off their means and squares in this call.
// Without that, the moments of a step with very many windows would drift.
struct Cells {
  float *counts, *means, *squares, *mean_residues, *square_compensations;

  // Welford's update.
  template <typename Span>
  TSFAST_INLINE void add(Span at, Vec value, Ints usable) const {
    prefetch_ahead(at, counts, means, squares);
    const Vec count = at.load(counts) + only_where(usable, splat(1));
    const Vec mean = at.load(means), residue = at.load(mean_residues);
    const Vec deviation = only_where(usable, value - mean - residue);
    const Vec shift = only_where(usable, deviation / count), moved = mean + (residue + shift);
    at.store(counts, count);
    at.store(means, moved);
    at.store(mean_residues, (residue + shift) - (moved - mean));
    add_compensated(squares, square_compensations, deviation * (deviation - shift), at);
  }
};

}  // namespace

// Threads own stretches of the table, not windows, so overlapping windows need no locks and always
// arrive in the batch's order.
void selective_moments(Out moments, In prediction, In target, In mask, In start, bool absolute) {
  const Windows windows = Windows::of(prediction);
  const int64_t num_steps = moments.size[1], variables = windows.variables;
  const int64_t* starts = start.as<int64_t>();
  int64_t earliest = num_steps, end = 0;
  for (int64_t window = 0; window < windows.count; ++window) {
    if (!windows.inside(starts[window], num_steps)) continue;
    earliest = smaller(earliest, starts[window]);
    end = larger(end, starts[window] + windows.horizon);
  }
  if (end == 0) return;
  const int64_t stretch = windows.piece_steps, stretches = divide_up(end - earliest, stretch);
  const int64_t cost = divide_up(windows.count * windows.horizon * variables, stretches);
  const int64_t plane = num_steps * variables;
  parallel(Split(stretches, cost), [&](const Worker& worker) {
    ErrorReader reader{prediction, target, mask, windows.piece_size};
    const Buffer<float> low_bits(2 * windows.piece_size);
    worker.for_each([&](int64_t index, int64_t) {
      const int64_t top = earliest + index * stretch;
      bool reached = false;
      for (int64_t window = 0; window < windows.count; ++window) {
        const int64_t origin = starts[window];
        if (!windows.inside(origin, num_steps)) continue;
        const int64_t first = larger(top, origin);
        const int64_t steps = smaller(top + stretch, origin + windows.horizon) - first;
        if (steps <= 0) continue;
        if (!reached) std::memset(low_bits, 0, 2 * windows.piece_size * sizeof(float));
        reached = true;
        const Errors errors = reader.read({window, first - origin, steps, variables});
        float *table = moments.as() + first * variables,
              *residues = low_bits + (first - top) * variables;
        const Cells cells{table, table + plane, table + 2 * plane, residues,
                          residues + windows.piece_size};
        for_each_vector(steps * variables, [=](auto at) TSFAST_LAMBDA {
          const Vec error = errors.get(at);
          const Ints usable = errors.valid(at) & (abs(error) < __builtin_inff());
          cells.add(at, absolute ? abs(error) : -error, usable);
        });
      }
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
