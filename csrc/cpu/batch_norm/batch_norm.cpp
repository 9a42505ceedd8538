// Batch norm of a tensor seen as [outer, channels, inner], walked in that order.
#include "cpu/common/activation.h"
#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {
namespace {

// The elements that a thread stages at a time.
struct Piece {
  int64_t begin, count;
};

// A run is a stretch of elements with one set of constants. Long rows are runs of one channel,
// whose constants fill a vector. Short ones would waste lanes, so there a run holds all channels,
// and each of its elements has a slot for its own constants.
struct Layout {
  int64_t total, channels, inner = 1, slots, piece;
  bool by_row;

  Layout(In x, int64_t dim) : total(elements(x)), channels(x.size[dim]) {
    constexpr int64_t kLongRow = 32, kShortRun = 128, kPiece = 4096;
    for (int64_t later = dim + 1; later < Tensor::kMaxDims; ++later) inner *= x.size[later];
    by_row = inner >= kLongRow;
    const int64_t repeats = channels * inner < kShortRun ? kLine : 1;
    slots = by_row ? channels : channels * inner * repeats;
    const int64_t unit = !by_row ? slots : inner < kPiece ? inner : 1;
    piece = unit * larger(1, kPiece / unit);
  }

  int64_t pieces() const { return divide_up(total, piece); }
  Piece piece_at(int64_t i) const { return {i * piece, smaller(piece, total - i * piece)}; }
  double per_channel() const { return total / channels; }

  // Calls body(slot, channel).
  template <typename Body>
  void for_each_slot(Body body) const {
    for (int64_t slot = 0; slot < slots;) {
      for (int64_t c = 0; c < channels; ++c) {
        for (int64_t i = by_row ? 1 : inner; i > 0; --i) body(slot++, c);
      }
    }
  }
};

// Calls body(start in the piece, length, channel). Runs are short enough to be summed in float32.
template <typename Body>
TSFAST_INLINE void for_each_row_run(const Layout& layout, Piece piece, Body body) {
  constexpr int64_t kLongest = 512;
  int64_t column = piece.begin % layout.inner, c = piece.begin / layout.inner % layout.channels;
  for (int64_t start = 0; start < piece.count;) {
    const int64_t length = smaller(kLongest, smaller(layout.inner - column, piece.count - start));
    body(start, length, c);
    start += length;
    column += length;
    if (column < layout.inner) continue;
    column = 0;
    if (++c == layout.channels) c = 0;
  }
}

// kCount constants for each channel.
template <int kCount>
class Constants {
 public:
  // fill(channel, constants) sets them.
  template <typename Fill>
  Constants(const Layout& layout, Fill fill) : layout_(layout), values_(kCount * layout.slots) {
    Buffer<float> by_channel(kCount * layout.channels);
    for (int64_t c = 0; c < layout.channels; ++c) fill(c, by_channel + c * kCount);
    layout.for_each_slot([&](int64_t slot, int64_t c) {
      for (int k = 0; k < kCount; ++k) of(k)[slot] = by_channel[c * kCount + k];
    });
  }

  float* of(int k) const { return values_ + k * layout_.slots; }

  // Calls body(span, constants) for each vector of the piece.
  template <typename Body>
  TSFAST_INLINE void walk(Piece piece, Body body) const {
    Vec vectors[kCount];
    if (layout_.by_row) {
      return for_each_row_run(
          layout_, piece, [&](int64_t start, int64_t n, int64_t c) TSFAST_LAMBDA {
            TSFAST_UNROLL for (int k = 0; k < kCount; ++k) vectors[k] = splat(of(k)[c]);
            for_each_vector(n, [&](auto at) TSFAST_LAMBDA { body(at + start, vectors); });
          });
    }
    for (int64_t start = 0; start < piece.count; start += layout_.slots) {
      for_each_vector(smaller(layout_.slots, piece.count - start), [&](auto at) TSFAST_LAMBDA {
        TSFAST_UNROLL for (int k = 0; k < kCount; ++k) vectors[k] = at.load(of(k));
        body(at + start, vectors);
      });
    }
  }

 private:
  const Layout& layout_;
  Buffer<float> values_;
};

// Each channel's mean as a float, its biased variance, and what that float lacks of the mean.
struct Statistics {
  float *mean, *variance, *residue;

  explicit Statistics(In stats)
      : mean(stats.as()), variance(mean + stats.size[1]), residue(variance + stats.size[1]) {}

  double inverse_stdev(int64_t c, double eps) const {
    return 1 / __builtin_sqrt(variance[c] + eps);
  }
};

// The indices of constants.
enum { kMean, kScale, kShift, kSlope };

class Normalizer {
 public:
  Normalizer(const Layout& layout, Statistics stats, In weight, In bias, double eps)
      : constants_(layout, [&](int64_t c, float* constants) {
          const double scale = stats.inverse_stdev(c, eps) * (weight ? weight.as()[c] : 1);
          constants[kMean] = stats.mean[c];
          constants[kScale] = scale;
          constants[kShift] = (bias ? bias.as()[c] : 0) - stats.residue[c] * scale;
        }) {}

  void apply(Piece piece, const float* x, float* y) const {
    constants_.walk(piece, [=](auto at, const Vec* k) TSFAST_LAMBDA {
      at.store(y, (at.load(x) - k[kMean]) * k[kScale] + k[kShift]);
    });
  }

 private:
  Constants<3> constants_;
};

// For each channel, the sums of g and of g * (x - center). Without a g, it is x - center too.
struct ChannelSums {
  const Layout& layout;
  const float* channel_centers;
  const int64_t pitch = round_up(layout.slots, kLanes);
  const Split split = summing_split(layout.pieces(), layout.piece, 2 * pitch);
  const Constants<1> slot_centers{layout, [&](int64_t c, float* k) { *k = channel_centers[c]; }};
  const PartialSums<double> row_sums{split, layout.by_row ? 2 * pitch : 0};
  const PartialSums<float> slot_sums{split, layout.by_row ? 0 : 2 * pitch};
  const Buffer<double> totals{2 * layout.channels, kZeroed};

  // new_source() gives each thread a function from a piece and its x to its g.
  template <typename NewSource>
  void compute(In x, NewSource new_source) {
    parallel(split, [&](const Worker& worker) {
      StagedRows xs(x, layout.piece);
      auto source = new_source();
      RecentSums recent(slot_sums, layout.by_row ? 0 : 2 * pitch);
      worker.for_each([&](int64_t index, int64_t chunk) {
        const Piece piece = layout.piece_at(index);
        const float* values = xs.input(piece.begin, piece.count);
        add(piece, values, source(piece, values), chunk, recent);
      });
    });
    layout.by_row ? gather(row_sums.total()) : gather(slot_sums.total());
  }

  double sum_g(int64_t c) const { return totals[2 * c]; }
  double sum_products(int64_t c) const { return totals[2 * c + 1]; }

  void add(Piece piece, const float* x, const float* g, int64_t chunk, RecentSums& recent) const {
    const auto add_terms = [=](auto at, Vec center, Vec& sum_g, Vec& sum_products) TSFAST_LAMBDA {
      const Vec deviation = at.masked(at.load(x) - center);
      const Vec factor = g ? at.load(g) : deviation;
      sum_g += factor;
      sum_products += factor * deviation;
    };
    const float* centers = slot_centers.of(0);
    if (layout.by_row) {
      double* sums = row_sums.of(chunk);
      return for_each_row_run(layout, piece,
                              [&](int64_t start, int64_t n, int64_t c) TSFAST_LAMBDA {
                                Vec sum_g{}, sum_products{};
                                for_each_vector(n, [&](auto at) TSFAST_LAMBDA {
                                  add_terms(at + start, splat(centers[c]), sum_g, sum_products);
                                });
                                sums[c] += sum(sum_g);
                                sums[pitch + c] += sum(sum_products);
                              });
    }
    // Whole runs are summed a few at a time, in registers. The last may be short.
    constexpr int64_t kMostRuns = 8;
    const int64_t slots = layout.slots;
    for (int64_t start = 0, runs; start < piece.count; start += runs * slots) {
      runs = larger(1, smaller(kMostRuns, (piece.count - start) / slots));
      float *sums_g = recent.for_item_of(chunk), *sums_products = sums_g + pitch;
      for_each_vector(smaller(slots, piece.count - start), [&](auto at) TSFAST_LAMBDA {
        Vec sum_g{}, sum_products{};
        const Vec center = at.load(centers);
        for (int64_t run = start; run < start + runs * slots; run += slots) {
          prefetch(x, run + at.offset + runs * slots);
          if (g) prefetch(g, run + at.offset + runs * slots);
          add_terms(at + run, center, sum_g, sum_products);
        }
        store(sums_g + at.offset, load(sums_g + at.offset) + sum_g);
        store(sums_products + at.offset, load(sums_products + at.offset) + sum_products);
      });
    }
  }

  template <typename T>
  void gather(const T* sums) {
    layout.for_each_slot([&](int64_t slot, int64_t c) {
      totals[2 * c] += sums[slot];
      totals[2 * c + 1] += sums[pitch + slot];
    });
  }
};

// One pass about 0 serves most inputs. Where a mean is so far from its center that the variance
// would cancel, the pass repeats about the means that it found.
void measure(const Layout& layout, In x, Statistics stats) {
  constexpr int kMostPasses = 3, kStdevs = 2;
  std::memset(stats.mean, 0, layout.channels * sizeof(float));
  bool settled = false;
  for (int pass = 0; pass < kMostPasses && !settled; ++pass) {
    ChannelSums sums{layout, stats.mean};
    sums.compute(x, [] { return [](Piece, const float*) -> const float* { return nullptr; }; });
    settled = true;
    const double inverse_count = 1 / layout.per_channel();
    for (int64_t c = 0; c < layout.channels; ++c) {
      const double offset = sums.sum_g(c) * inverse_count, mean = stats.mean[c] + offset;
      const double variance = sums.sum_products(c) * inverse_count - offset * offset;
      if (offset * offset > kStdevs * kStdevs * variance) settled = false;
      stats.mean[c] = mean;
      stats.residue[c] = mean - stats.mean[c];
      stats.variance[c] = variance < 0 ? 0 : variance;
    }
  }
}

// Gives one thread a piece's gradient at the norm's output, before the activation.
struct GradientSource {
  const Layout& layout;
  const Normalizer& normalizer;
  StagedRows dys;
  Activation activation;
  const Buffer<float> scratch{activation ? layout.piece : 0};

  const float* operator()(Piece piece, const float* x) {
    const float* dy = dys.input(piece.begin, piece.count);
    if (!activation) return dy;
    normalizer.apply(piece, x, scratch);
    activation.backward(scratch, dy, scratch, nullptr, piece.count);
    return scratch;
  }
};

}  // namespace

void batch_norm_forward(In x, In weight, In bias, In mean, In variance, int64_t dim, double eps,
                        int64_t kind, Out y, Out saved) {
  const MemoryOrder order(y);
  const Layout layout(order(x), order.position(dim));
  const Statistics stats(saved);
  if (mean) {
    const size_t bytes = layout.channels * sizeof(float);
    std::memcpy(stats.mean, mean.data, bytes);
    std::memcpy(stats.variance, variance.data, bytes);
    std::memset(stats.residue, 0, bytes);
  } else {
    measure(layout, order(x), stats);
  }
  const Normalizer normalizer(layout, stats, weight, bias, eps);
  prefer_huge_pages(y);
  parallel(Split(layout.pieces(), layout.piece), [&](const Worker& worker) {
    StagedRows xs(order(x), layout.piece), ys(order(y), layout.piece);
    Activation activation(kind);
    worker.for_each([&](int64_t index, int64_t) {
      const Piece piece = layout.piece_at(index);
      float* out = ys.output(piece.begin);
      normalizer.apply(piece, xs.input(piece.begin, piece.count), out);
      if (activation) activation.forward(out, nullptr, out, piece.count);
      ys.commit(piece.begin, piece.count);
    });
  });
}

void batch_norm_backward(In x, In weight, In bias, In saved, In dy, int64_t dim, double eps,
                         int64_t kind, bool from_batch, Out dx, Out dweight, Out dbias) {
  const MemoryOrder order(dx ? dx : x);
  const Layout layout(order(x), order.position(dim));
  const Statistics stats(saved);
  const Normalizer normalizer(layout, stats, weight, bias, eps);
  const auto new_source = [&] {
    return GradientSource{layout, normalizer, StagedRows(order(dy), layout.piece),
                          Activation(kind)};
  };
  ChannelSums sums{layout, stats.mean};
  sums.compute(order(x), new_source);

  const double inverse_count = 1 / layout.per_channel();
  const Constants<4> constants(layout, [&](int64_t c, float* k) {
    const double inverse_stdev = stats.inverse_stdev(c, eps);
    const double dweight_c =
        (sums.sum_products(c) - stats.residue[c] * sums.sum_g(c)) * inverse_stdev;
    dweight.as()[c] = dweight_c;
    dbias.as()[c] = sums.sum_g(c);
    const double slope = dweight_c * inverse_stdev * inverse_count;
    k[kMean] = stats.mean[c];
    k[kSlope] = slope;
    k[kShift] = sums.sum_g(c) * inverse_count - slope * stats.residue[c];
    k[kScale] = inverse_stdev * (weight ? weight.as()[c] : 1);
  });
  if (!dx) return;
  prefer_huge_pages(dx);
  parallel(Split(layout.pieces(), layout.piece), [&](const Worker& worker) {
    StagedRows xs(order(x), layout.piece), dxs(order(dx), layout.piece);
    GradientSource source = new_source();
    worker.for_each([&](int64_t index, int64_t) {
      const Piece piece = layout.piece_at(index);
      const float *values = xs.input(piece.begin, piece.count), *g = source(piece, values);
      float* out = dxs.output(piece.begin);
      constants.walk(piece, [=](auto at, const Vec* k) TSFAST_LAMBDA {
        Vec grad = at.load(g);
        if (from_batch) grad = grad - k[kShift] - (at.load(values) - k[kMean]) * k[kSlope];
        at.store(out, k[kScale] * grad);
      });
      dxs.commit(piece.begin, piece.count);
    });
  });
}

}  // namespace tsfast::TSFAST_ISA
