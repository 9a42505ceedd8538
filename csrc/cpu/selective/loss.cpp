// The masked and the selective MSE, and their gradient.
#include "cpu/selective/quantile.h"
#include "cpu/selective/windows.h"
#include "cpu/simd/formats.h"

namespace tsfast::TSFAST_ISA {
namespace {

// The bits of -0.0, which stands for an error that is not kept.
constexpr int32_t kDropped = INT32_MIN;

template <bool kWhole>
TSFAST_INLINE Ints get_flags(Span<kWhole> at, const uint8_t* flags) {
  Bytes bytes{};
  std::memcpy(&bytes, flags + at.offset, kWhole ? kLanes : at.count);
  return Bool::widen(bytes) != 0;
}

template <bool kWhole>
TSFAST_INLINE void set_flags(Span<kWhole> at, uint8_t* flags, Ints condition) {
  const Bytes bytes = __builtin_convertvector(to_shorts((Bits)condition >> 31), Bytes);
  std::memcpy(flags + at.offset, &bytes, kWhole ? kLanes : at.count);
}

struct Kept {
  Vec errors;  // 0, of either sign, where `where` does not hold.
  Ints where;
};

class SquaredErrors {
 public:
  explicit SquaredErrors(const Split& split) : sums_(split, 2) {}

  // Adds kept_at(span), for the spans of `size` elements.
  template <typename KeptAt>
  TSFAST_INLINE void add(int64_t chunk, int64_t size, KeptAt kept_at) const {
    // Equal terms all round the same way, so no float32 sum takes more than eight.
    constexpr int64_t kRun = 8 * kLanes, kBlock = 8 * kRun;
    for (int64_t block = 0; block < size; block += kBlock) {
      const int64_t end = smaller(size, block + kBlock);
      Vec squares{};
      Ints count{};
      for (int64_t first = block; first < end; first += kRun) {
        Vec run{};
        for_each_vector(smaller(kRun, end - first), [&](auto at) TSFAST_LAMBDA {
          const Kept kept = kept_at(at + first);
          run += kept.errors * kept.errors;
          count -= kept.where;
        });
        squares += run;
      }
      sums_.of(chunk)[0] += sum(squares);
      sums_.of(chunk)[1] += sum(__builtin_convertvector(count, Vec));
    }
  }

  void write(Out loss, Out kept) const {
    const double* total = sums_.total();
    *loss.as() = total[0] / (total[1] > 0 ? total[1] : 1);
    *kept.as<int64_t>() = total[1];
  }

 private:
  PartialSums<double> sums_;
};

void masked_mse(In prediction, In target, In mask, Out loss, Out kept) {
  const Windows windows = Windows::joined(prediction, {&target, &mask});
  const Split split(windows.pieces(), windows.piece_size);
  const SquaredErrors squares(split);
  parallel(split, [&](const Worker& worker) {
    ErrorReader reader{prediction, target, mask, windows.piece_size};
    worker.for_each([&](int64_t index, int64_t chunk) {
      const Piece piece = windows.piece(index);
      squares.add(chunk, piece.size(), [errors = reader.read(piece)](auto at) TSFAST_LAMBDA {
        return Kept{only_where(errors.valid(at), errors.get(at)), errors.valid(at)};
      });
    });
  });
  squares.write(loss, kept);
}

// One thread's window: its errors, their anomaly scores, and the bounds under which they drop.
struct Selector {
  const Windows& windows;
  ErrorReader reader;
  In estimate;
  int64_t ratio;
  StagedRegion staged_estimate{windows.piece_size};
  QuantileFinder finder{estimate ? windows.horizon : 0, ratio};
  const Buffer<float> all_scores{estimate ? windows.horizon * windows.variables : 0};
  const Buffer<float> all_bounds{windows.piece_size};

  // Fills `errors`, in which what the mask hides is dropped already.
  void read(int64_t window, float* errors) {
    for (int64_t index = 0; index < windows.pieces_each; ++index) {
      const Piece piece = windows.piece(window, index);
      const Errors source = reader.read(piece);
      const float* estimates = staged_estimate.input(piece.of(estimate));
      float* own = errors + piece.step * piece.variables;
      float* scores = estimates ? all_scores + piece.step * piece.variables : nullptr;
      for_each_vector(piece.size(), [=](auto at) TSFAST_LAMBDA {
        const Vec error = source.get(at) + 0.f;  // Never -0.0.
        const Ints valid = source.valid(at);
        prefetch_ahead(at, own);
        at.store(own, valid ? error : (Vec)(Ints{} + kDropped));
        if (!scores) return;
        prefetch_ahead(at, estimates, scores);
        const Vec score = abs(error) - abs(at.load(source.target) - at.load(estimates));
        at.store(scores, (Vec)((Ints)score | ~valid));  // NaN under the mask.
      });
    }
    if (estimate) find_bounds();
  }

  // Drops from `errors` the anomalies and the steps in `uncertain`, if any, and adds up the rest.
  void select(float* errors, const uint8_t* uncertain, uint8_t* keep, const SquaredErrors& squares,
              int64_t chunk) const {
    const float *scores = all_scores, *bounds = all_bounds;
    for (int64_t index = 0; index < windows.pieces_each; ++index) {
      const int64_t first = index * windows.piece_size;
      squares.add(chunk, windows.piece(0, index).size(), [=](auto local) TSFAST_LAMBDA {
        const auto at = local + first;
        prefetch_ahead(at, errors);
        const Vec error = at.load(errors);
        Ints drop = ((Ints)error == kDropped) | ~at.active();
        if (scores) drop |= at.load(scores) < local.load(bounds);
        if (uncertain) drop |= get_flags(at, uncertain) & (error == error);
        const Kept kept{drop ? (Vec)(Ints{} + kDropped) : error, ~drop};
        at.store(errors, kept.errors);
        set_flags(at, keep, kept.where);
        return kept;
      });
    }
  }

  // They are repeated for each step of a piece.
  void find_bounds() {
    const int64_t variables = windows.variables;
    for_each_vector(
        variables, [&](auto at) { at.store(all_bounds, finder.bound(all_scores, variables, at)); });
    for (int64_t filled = variables; filled < windows.piece_size; filled *= 2) {
      const int64_t count = smaller(filled, windows.piece_size - filled);
      std::memcpy(all_bounds + filled, all_bounds, count * sizeof(float));
    }
  }
};

void selective_mse(In prediction, In target, In mask, In estimate, In start, In uncertain,
                   int64_t anomaly_ratio, Out loss, Out kept, Out keep, Out error) {
  const Windows windows = Windows::of(prediction);
  const int64_t size = windows.horizon * windows.variables;
  const Split split(windows.count, 4 * size);
  const SquaredErrors squares(split);
  prefer_huge_pages(error);
  parallel(split, [&](const Worker& worker) {
    Selector selector{
        windows, {prediction, target, mask, windows.piece_size}, estimate, anomaly_ratio};
    const Buffer<float> unwanted(error ? 0 : size);
    worker.for_each([&](int64_t window, int64_t chunk) {
      float* errors = error ? error.as() + window * size : unwanted;
      const int64_t first_step = uncertain ? start.as<int64_t>()[window] : -1;
      const uint8_t* table = windows.inside(first_step, uncertain.size[0])
                                 ? uncertain.as<uint8_t>() + first_step * windows.variables
                                 : nullptr;
      selector.read(window, errors);
      selector.select(errors, table, keep.as<uint8_t>() + window * size, squares, chunk);
    });
  });
  squares.write(loss, kept);
}

// Whether every window lies inside `num_steps`.
bool check_starts(const Windows& windows, In start, int64_t num_steps, Out checked) {
  const int64_t* starts = start.as<int64_t>();
  bool good = true;
  for (int64_t b = 0; b < windows.count; ++b) good &= windows.inside(starts[b], num_steps);
  for (int64_t b = 0; b < windows.count; ++b) checked.as<int64_t>()[b] = good ? starts[b] : -1;
  return good;
}

}  // namespace

void selective_forward(In prediction, In target, In mask, In estimate, In start, In uncertain,
                       int64_t anomaly_ratio, int64_t num_steps, Out loss, Out kept, Out keep,
                       Out error, Out divisor, Out checked, Out bad_start) {
  if (keep) {
    selective_mse(prediction, target, mask, estimate, start, uncertain, anomaly_ratio, loss, kept,
                  keep, error);
  } else {
    masked_mse(prediction, target, mask, loss, kept);
  }
  const bool bad = checked && !check_starts(Windows::of(target), start, num_steps, checked);
  if (bad) *loss.as() = __builtin_nanf("");
  if (bad_start) *bad_start.as<bool>() = bad;
  if (divisor) *divisor.as<int64_t>() = bad ? -1 : *kept.as<int64_t>();
}

void selective_flag(Out seen, In bad_start) {
  if (*bad_start.as<uint8_t>()) *seen.as<bool>() = true;
}

void selective_backward(In prediction, In target, In keep, In kept, In dloss, Out dprediction) {
  const Windows windows = Windows::joined(prediction, {&target, &keep, &dprediction});
  const int64_t count = *kept.as<int64_t>();
  const float scale = count < 0 ? 0 : 2.0 * *dloss.as() / larger(count, 1);
  prefer_huge_pages(dprediction);
  parallel(Split(windows.pieces(), windows.piece_size), [&](const Worker& worker) {
    ErrorReader reader{prediction, target, keep, windows.piece_size};
    StagedRegion result(windows.piece_size);
    worker.for_each([&](int64_t index, int64_t) {
      const Piece piece = windows.piece(index);
      const Errors errors = reader.read(piece);
      float* grads = result.output(piece.of(dprediction));
      for_each_vector(piece.size(), [=](auto at) TSFAST_LAMBDA {
        prefetch_ahead(at, grads);
        if (errors.target)
          return at.store(grads, only_where(errors.valid(at), errors.get(at) * scale));
        prefetch_ahead(at, errors.prediction);
        const Vec error = at.load(errors.prediction);
        at.store(grads, only_where(error != 0, error * scale));
      });
      result.commit(piece.of(dprediction));
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
