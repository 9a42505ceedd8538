// Patch embedding, as a product whose left operand is gathered from the series on the fly.
#include "cuda/common/reduce.cuh"
#include "cuda/common/specialize.cuh"
#include "cuda/patch_embed/tokens.cuh"

namespace tsfast::gpu {
namespace {

// A warp has kFragment tokens, and makes kGroup of their features at a time.
constexpr int kGroup = kQuarters * kSegment;

// What a lane holds of its two tokens, which are half a fragment apart.
template <typename T>
struct Pair {
  T item[2];
};
using Steps = Pair<Floats<4>>;
using Features = Pair<Segment>;

// The weights of kGroup features and kFragment steps, across a warp's registers. A lane supplies
// four steps from 4 * quarter(), and gets eight features from 8 * quarter(). That is not mma's
// layout, but a product's depths and columns may be numbered in any order.
class Projection {
 public:
  TSFAST_DEVICE Projection(const Matrix& weight, Passes passes, int first_feature, int first_step)
      : passes_(passes) {
    const int p = first_step + 4 * quarter();
    repeat<kStrips>([&](int s) {
      const int d = first_feature + lane_id() / 8 * kSegment + 2 * s + lane_id() / 4 % 2;
      weights_[s] = as_operand(weight.four(d, p), passes);
    });
  }

  TSFAST_DEVICE Features operator()(const Steps& steps) const {
    Sums sums = {};
    if (ptx::has_tf32()) {
      for_each_pass(passes_, [&](Part left, Part right) { add_tf32(sums, steps, left, right); });
    } else {
      add_fma(sums, steps);
    }
    return {{floats([&](int i) { return sums[i / 2][i % 2]; }),
             floats([&](int i) { return sums[i / 2][2 + i % 2]; })}};
  }

 private:
  static constexpr int kStrips = kGroup / 8;
  using Sums = float[kStrips][4];  // As ptx::mma lays them out.

  TSFAST_DEVICE void add_tf32(Sums& sums, const Steps& steps, Part left, Part right) const {
    repeat<2>([&](int k) {
      float a[4], b[2];
      repeat<4>([&](int i) { a[i] = part_of(steps.item[i % 2][2 * k + i / 2], left); });
      repeat<kStrips>([&](int s) {
        repeat<2>([&](int i) { b[i] = part_of(weights_[s][2 * k + i], right); });
        ptx::mma(sums[s], a, b);
      });
    });
  }

  // Without tensor cores, each lane gets the other lanes' steps and weights by shuffles.
  TSFAST_DEVICE void add_fma(Sums& sums, const Steps& steps) const {
#pragma unroll 1
    for (int turn = 0; turn < kQuarters; ++turn) {
      const Steps others = shuffle_xor(steps, turn);
      repeat<kSegment>([&](int i) {
        const int holder = 8 * quarter() + i % 2 * 4 + (quarter() ^ turn);
        repeat<4>([&](int p) {
          const float weight = shuffle(weights_[i / 2][p], holder);
          sums[i / 2][i % 2] += others.item[0][p] * weight;
          sums[i / 2][2 + i % 2] += others.item[1][p] * weight;
        });
      });
    }
  }

  Passes passes_;
  Floats<4> weights_[kStrips];
};

// tokens = dropout(patches x weight^T + bias + position). A warp keeps one group of the features,
// and takes every `splits`th fragment of tokens. It needs no shared memory.
template <bool kLongPatches>
struct PatchEmbed {
  Geometry shape;
  int groups;
  int64_t splits;
  Token half_fragment, grid_stride;
  Source source;
  Matrix weight;
  Passes passes;
  Matrix bias, position;  // Either may have no data.
  Dropout dropout;
  Rows tokens;

  static constexpr int kResident = kLongPatches ? 1 : 2;  // Long patches need the registers.
  using Shared = Nothing;

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    fact(tokens);
  }

  TSFAST_DEVICE void run(Shared&, int block) const {
    const int warp = block * kWarps + warp_id(), split = warp / groups;
    if (split >= splits) return;
    const int group = warp % groups * kGroup, d = group + kSegment * quarter();
    const Projection head(weight, passes, group, 0);
    const Segment biases = bias.segment(0, d);
    int64_t first = int64_t{split} * kFragment;
    Token top = shape.token(first + lane_id() / kQuarters);
#pragma unroll 1
    for (; first < shape.tokens;
         first += splits * kFragment, top = shape.advance(top, grid_stride)) {
      const Token bottom = shape.advance(top, half_fragment);
      const auto cut = [&](int step) {
        return Steps{{as_operand(source.four(shape, top, step + 4 * quarter()), passes),
                      as_operand(source.four(shape, bottom, step + 4 * quarter()), passes)}};
      };
      Features values = head(cut(0));
#pragma unroll 1
      for (int step = kFragment; kLongPatches && step < shape.patch_len; step += kFragment) {
        const Features more = Projection(weight, passes, group, step)(cut(step));
        repeat<2>([&](int i) { values.item[i] = values.item[i] + more.item[i]; });
      }
      Pair<TokenMask> masks{};
      if (dropout) {  // Neighbouring lanes have the same tokens, and make one mask each.
        const TokenMask own = dropout.mask(shape, lane_id() % 2 ? Token{bottom} : Token{top});
        masks = {{shuffle(own, lane_id() & ~1), shuffle(own, lane_id() | 1)}};
      }
      finish(top, masks.item[0], d, values.item[0] + biases);
      finish(bottom, masks.item[1], d, values.item[1] + biases);
    }
  }

  TSFAST_DEVICE void finish(const Token& token, const TokenMask& mask, int d,
                            Segment values) const {
    if (!token.exists || d >= shape.width) return;
    if (position.data) values = values + position.segment(token.patch, d);
    if (dropout) values = mask.apply(values, d, dropout.rate.scale);
    tokens.store(tokens.ahead<unsigned>(token.in(tokens), d), shape.width - d, values);
  }
};

template <typename Kernel>
void embed(const Geometry& shape, const Source& source, Passes passes, In weight, In bias,
           In position, const Dropout& dropout, Out tokens) {
  const int groups = ceil_div(shape.width, kGroup);
  const int64_t max_splits = multiprocessors() * Kernel::kResident * kWarps / groups;
  const int64_t splits = count_splits(ceil_div(shape.tokens, kFragment), max_splits);
  launch_specialized(
      ceil_div(splits * groups, kWarps),
      Kernel{shape, groups, splits, shape.token(kFragment / 2), shape.token(splits * kFragment),
             source, Matrix(weight), passes, Matrix(bias.as(), bias ? 1 : 0, shape.width),
             Matrix(position), dropout, Rows(tokens, 4)});
}

}  // namespace

void patch_embed_forward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                         In weight, In bias, In position, In seed, int64_t stride, int64_t first,
                         double rate, Out tokens) {
  const Geometry shape(x, weight, tokens, stride, first);
  const Source source(x, mask, center, stdev, norm_weight, norm_bias);
  const Passes passes = passes_for(center ? DType::kFloat32 : x.dtype);
  const auto run = shape.patch_len > kFragment ? embed<PatchEmbed<true>> : embed<PatchEmbed<false>>;
  run(shape, source, passes, weight, bias, position, Dropout(seed, rate), tokens);
}

}  // namespace tsfast::gpu
