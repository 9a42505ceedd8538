// The masked and the selective MSE on `[B, H, C]`, and the residuals' running moments.
#include <initializer_list>

#include "cuda/common/series.cuh"
#include "cuda/selective/quantile.cuh"

namespace tsfast::gpu {
namespace {

struct Windows {
  Tensor prediction, target, mask;

  TSFAST_DEVICE bool is_valid(int64_t b, int64_t t, int64_t c) const {
    return !mask || mask.as<uint8_t>()[offset_of(mask, b, t, c)];
  }

  TSFAST_DEVICE float residual(int64_t b, int64_t t, int64_t c) const {
    return load_one(target, offset_of(target, b, t, c)) -
           load_one(prediction, offset_of(prediction, b, t, c));
  }
};

struct Errors {
  double squares;
  int64_t count;

  TSFAST_DEVICE void add(const Quad& errors, const Flags& kept) {
    squares += sum(each([&](int i) { return kept[i] ? errors[i] * errors[i] : 0; }));
    count += !!kept[0] + !!kept[1] + !!kept[2] + !!kept[3];
  }

  TSFAST_DEVICE Errors operator+(const Errors& other) const {
    return {squares + other.squares, count + other.count};
  }
};

struct AddErrors {
  Quads quads;
  Windows windows;
  int64_t splits;
  Errors* parts;

  using Shared = BlockReduction<Errors>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    Errors errors{};
    quads.for_each(block, splits, [&](const QuadCoords& at) {
      const Quad target = load(windows.target, at), prediction = load(windows.prediction, at);
      errors.add(each([&](int i) { return prediction[i] - target[i]; }),
                 load_valid(windows.mask, at));
    });
    errors = shared.total(errors);
    if (thread_id() == 0) parts[block] = errors;
  }
};

// A block stages the anomaly scores of a few neighbouring series in shared memory, a warp finds
// each one's bound, and the block then reads its windows again, from cache, to select.
template <bool kMasked>
struct SelectErrors {
  static constexpr int kResident = 4;
  static constexpr int kStaged = 6144;  // The steps beyond are scored again in each pass.

  SeriesLayout layout;
  Strided prediction, target, mask, estimate, uncertain, keep, error;
  const int64_t* starts;
  int64_t latest_start, ratio;
  Errors* parts;

  struct Shared {
    unsigned keys[kStaged + kLanes];
    unsigned bounds[kLanes];
    RadixSelect selectors[kWarps];
    BlockReduction<Errors> errors;
  };

  // As many as can be staged whole, for loads as wide as that allows.
  static int columns_for(In x) { return x.size[1] <= kStaged / 16 ? 16 : kWarps; }

  TSFAST_DEVICE int staged() const { return kStaged >> layout.log2_of(layout.columns); }

  // The padding avoids bank conflicts.
  TSFAST_DEVICE unsigned* keys_of(Shared& shared, int column) const {
    return shared.keys + column * ((kStaged + kLanes) >> layout.log2_of(layout.columns));
  }

  // It has no product that could be fused, so it gives the same bits wherever it is inlined.
  TSFAST_DEVICE static unsigned key(float error, float estimate_error, bool valid) {
    return valid ? key_of(fabsf(error) - fabsf(estimate_error)) : kNoKey;
  }

  TSFAST_DEVICE unsigned key_at(int64_t index, int64_t step) const {
    const int64_t b = index / layout.variables, c = index % layout.variables;
    const auto at = [&](const Strided& tensor) {
      return Cursor(tensor, b * tensor.sample + step * tensor.step + c * tensor.variable);
    };
    const float truth = at(target).load(1)[0];
    return key(at(prediction).load(1)[0] - truth, at(estimate).load(1)[0] - truth,
               at(mask).template valid<kMasked>(1)[0]);
  }

  // Calls visit(first, count, errors, valid, keys) for each four of the thread's steps.
  template <typename Visit>
  TSFAST_DEVICE void read_quads(const Series& series, Visit visit) const {
    Cursor predictions = series.cursor(prediction), targets = series.cursor(target);
    Cursor estimates = series.cursor(estimate), flags = series.cursor(mask);
    series.for_each([&](int64_t first, int count) {
      const Quad truth = targets.load(count), predicted = predictions.load(count);
      const Quad estimated = estimate ? estimates.load(count) : truth;
      const Quad errors = each([&](int i) { return predicted[i] - truth[i]; });
      const Four<bool> valid = flags.valid<kMasked>(count);
      visit(first, count, errors, valid, each<unsigned>([&](int i) {
              return key(errors[i], estimated[i] - truth[i], valid[i]);
            }));
    });
  }

  TSFAST_DEVICE unsigned find_bound(Shared& shared, const Series& series, int64_t block) const {
    unsigned* own = keys_of(shared, series.column) + series.rank;
    read_quads(series, [&](int64_t first, int count, Quad, Four<bool>, Four<unsigned> keys) {
      if (first >= kStaged / kThreads) return;
#pragma unroll
      for (int i = 0; i < 4; ++i) {
        if (i < count) own[(static_cast<int>(first) + i) * layout.ranks()] = keys[i];
      }
    });
    __syncthreads();
    for (int column = warp_id(); column < layout.columns; column += kWarps) {
      const int64_t index = block * layout.columns + column;
      if (index >= layout.count) break;
      const unsigned* keys = keys_of(shared, column);
      const int cached = min64(layout.length, staged());
      const unsigned bound = shared.selectors[warp_id()].bound(ratio, [&](auto visit) {
        for (int t = lane_id(); t < cached; t += kLanes) visit(keys[t]);
#pragma unroll 1
        for (int64_t t = cached + lane_id(); t < layout.length; t += kLanes)
          visit(key_at(index, t));
      });
      if (lane_id() == 0) shared.bounds[column] = bound;
    }
    __syncthreads();
    return shared.bounds[series.column];
  }

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Series series(layout, block);
    const unsigned bound = estimate ? find_bound(shared, series, block) : 0;
    const int64_t start = uncertain ? starts[series.sample] : -1;
    const bool in_table = start >= 0 && start <= latest_start;
    Cursor table(uncertain, series.offset(uncertain, 0, (in_table ? start : 0) + series.rank));
    Cursor flags = series.cursor(keep), saved = series.cursor(error);
    Errors total{};
    read_quads(series, [&](int64_t, int count, Quad errors, Four<bool> valid, Four<unsigned> keys) {
      const Flags is_uncertain = in_table ? table.take<uint8_t>(count) : Flags{};
      // A valid NaN is kept, so that it shows.
      const Flags kept = each<uint8_t>([&](int i) {
        return valid[i] && keys[i] >= bound && (!is_uncertain[i] || errors[i] != errors[i]);
      });
      flags.put(count, kept);
      if (error) saved.put(count, each([&](int i) { return kept[i] ? errors[i] + 0.f : -0.f; }));
      total.add(errors, kept);
    });
    total = shared.errors.total(total);
    if (thread_id() == 0) parts[block] = total;
  }
};

// The last stage, which also checks the starts.
struct AverageErrors {
  const Errors* parts;
  int64_t splits;
  float* loss;
  int64_t *kept, *divisor;
  const int64_t* starts;
  int64_t starts_to_check, latest_start;
  int64_t* checked;
  bool* bad_start;

  struct Shared {
    BlockReduction<Errors> errors;
    BlockReduction<unsigned> outside;
  };

  TSFAST_DEVICE void run(Shared& shared, int64_t) const {
    unsigned outside = 0;
    for (int64_t b = thread_id(); b < starts_to_check; b += kThreads) {
      outside |= starts[b] < 0 || starts[b] > latest_start;
    }
    const bool bad = shared.outside.total(outside);
    for (int64_t b = thread_id(); b < starts_to_check; b += kThreads) {
      checked[b] = bad ? -1 : starts[b];
    }
    Errors errors{};
    for (int64_t split = thread_id(); split < splits; split += kThreads) {
      errors = errors + parts[split];
    }
    errors = shared.errors.total(errors);
    if (thread_id() != 0) return;
    *loss = bad ? NAN : errors.squares / max64(errors.count, 1);
    *kept = errors.count;
    if (divisor) *divisor = bad ? -1 : errors.count;
    if (bad_start) *bad_start = bad;
  }
};

struct RaiseFlag {
  bool* seen;
  const uint8_t* bad_start;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t) const {
    if (thread_id() == 0 && *bad_start) *seen = true;
  }
};

struct ErrorGradient {
  Quads quads;
  Windows windows;
  const int64_t* kept;
  const float* dloss;
  Tensor dprediction;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const QuadCoords at = quads[block * kThreads + thread_id()];
    const float scale = *kept < 0 ? 0 : 2 * (*dloss / max64(*kept, 1));
    const Quad prediction = load(windows.prediction, at);
    const Quad target = windows.target ? load(windows.target, at) : Quad{};
    const Flags valid = windows.target ? load_valid(windows.mask, at)
                                       : each<uint8_t>([&](int i) { return prediction[i] != 0; });
    store(dprediction, at,
          each([&](int i) { return valid[i] ? (prediction[i] - target[i]) * scale : 0; }));
  }
};

// Windows overlap, so scattering them would need atomics. Instead a thread owns a cell of the
// table, and its warp looks through the starts for the windows that reach any of its cells.
struct UpdateMoments {
  static constexpr int kResident = 4;  // Left to itself, the compiler spills on sm_100 to fit six.

  Windows windows;
  const int64_t* starts;
  int64_t batch, horizon, variables, num_steps;
  bool absolute;
  float* table;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t cells = num_steps * variables, cell = block * kThreads + thread_id();
    const int64_t step = cell / variables, c = cell % variables, first_cell = cell - lane_id();
    const int64_t earliest = max64(first_cell / variables - horizon + 1, 0);
    const int64_t latest = min64((first_cell + kLanes - 1) / variables, num_steps - horizon);

    // The mean is the first residual plus an offset, so that a large mean costs no precision.
    float count = 0, pivot = 0, offset = 0, squares = 0;
    for (int64_t first = 0; first < batch; first += kLanes) {
      const int64_t start = first + lane_id() < batch ? starts[first + lane_id()] : -1;
      unsigned reaching = __ballot_sync(kAllLanes, start >= earliest && start <= latest);
      for (; reaching; reaching &= reaching - 1) {
        const int64_t b = first + __ffs(reaching) - 1, t = step - starts[b];
        if (t < 0 || t >= horizon || !windows.is_valid(b, t, c)) continue;
        const float residual = windows.residual(b, t, c);
        if (!isfinite(residual)) continue;
        const float value = absolute ? fabsf(residual) : residual;
        if (count++ == 0) pivot = value;
        const float deviation = value - pivot - offset, shift = deviation / count;
        offset += shift;
        squares += deviation * (deviation - shift);
      }
    }
    if (count == 0) return;  // As for every cell past the table, which no window reaches.

    const float old_count = table[cell], old_mean = table[cells + cell];
    const float share = count / (old_count + count), gap = pivot - old_mean + offset;
    table[cell] = old_count + count;
    table[cells + cell] = old_mean + gap * share;
    table[2 * cells + cell] += squares + old_count * share * gap * gap;
  }
};

// Views contiguous tensors as one row each, so that every quad is a vector whatever C is.
void flatten_if_contiguous(std::initializer_list<Tensor*> tensors) {
  for (const Tensor* tensor : tensors) {
    int64_t expected = 1;
    for (int dim = 2; *tensor && dim >= 0; expected *= tensor->size[dim--]) {
      if (tensor->size[dim] > 1 && tensor->stride[dim] != expected) return;
    }
  }
  for (Tensor* tensor : tensors) {
    *tensor = {tensor->data, tensor->dtype, {1, 1, numel(*tensor), 1}, {0, 0, 1, 0}};
  }
}

}  // namespace

void selective_forward(In prediction, In target, In mask, In estimate, In start, In uncertain,
                       int64_t anomaly_ratio, int64_t num_steps, Out loss, Out kept, Out keep,
                       Out error, Out divisor, Out checked, Out bad_start) {
  const int64_t horizon = target.size[1];
  if (estimate && horizon >> 32) throw std::length_error("the horizon must be under 2**32 steps");
  int64_t splits;
  Errors* parts;
  if (keep) {
    const SeriesLayout layout(target, SelectErrors<false>::columns_for(target), kThreads);
    Tensor table = uncertain;  // As one window.
    table.stride[0] = 0, table.stride[1] = target.size[2], table.stride[2] = 1;
    splits = layout.blocks();
    parts = workspace<Errors>(splits);
    with_mask(mask, [&](auto masked) {
      launch(splits, SelectErrors<decltype(masked)::value>{
                         layout, layout.strided(prediction), layout.strided(target),
                         layout.strided(mask), layout.strided(estimate), layout.strided(table),
                         layout.strided(keep), layout.strided(error), start.as<int64_t>(),
                         uncertain.size[0] - horizon, anomaly_ratio, parts});
    });
  } else {
    Windows windows{prediction, target, mask};
    flatten_if_contiguous({&windows.prediction, &windows.target, &windows.mask});
    const Quads quads(windows.target);
    // The splits depend on the shapes alone, so the order of the sum is the same on every GPU.
    constexpr int64_t kBlocksToFillAGpu = 1024, kRoundsWorthABlock = 4;
    splits = min64(kBlocksToFillAGpu, ceil_div(quads.blocks(), kRoundsWorthABlock));
    parts = workspace<Errors>(splits);
    launch(splits, AddErrors{quads, windows, splits, parts});
  }
  launch(1, AverageErrors{parts, splits, loss.as(), kept.as<int64_t>(), divisor.as<int64_t>(),
                          start.as<int64_t>(), checked ? start.size[0] : 0, num_steps - horizon,
                          checked.as<int64_t>(), bad_start.as<bool>()});
}

void selective_flag(Out seen, In bad_start) {
  launch(1, RaiseFlag{seen.as<bool>(), bad_start.as<uint8_t>()});
}

void selective_backward(In prediction, In target, In keep, In kept, In dloss, Out dprediction) {
  Windows windows{prediction, target, keep};
  Tensor result = dprediction;
  flatten_if_contiguous({&windows.prediction, &windows.target, &windows.mask, &result});
  const Quads quads(result);
  launch(quads.blocks(), ErrorGradient{quads, windows, kept.as<int64_t>(), dloss.as(), result});
}

void selective_moments(Out moments, In prediction, In target, In mask, In start, bool absolute) {
  const int64_t num_steps = moments.size[1], variables = moments.size[2];
  const Windows windows{prediction, target, mask};
  launch(ceil_div(num_steps * variables, kThreads),
         UpdateMoments{windows, start.as<int64_t>(), target.size[0], target.size[1], variables,
                       num_steps, absolute, moments.as()});
}

}  // namespace tsfast::gpu
