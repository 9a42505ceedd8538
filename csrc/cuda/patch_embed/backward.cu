// The embedding's gradients. With g = dtokens where dropout kept them, they are the dropout's scale
// times products and sums of g. The scale comes last, so a half-precision g stays exact in TF32.
#include "cuda/common/reduce.cuh"
#include "cuda/common/specialize.cuh"
#include "cuda/patch_embed/tokens.cuh"

namespace tsfast::gpu {
namespace {

// What the two kernels with a product share. A block has one slab (a range of the features),
// kFragment of a patch's steps and every `splits`th tile of tokens.
struct GradientArgs {
  Geometry shape;
  int slabs, step_tiles;
  Token grid_stride;  // From one of a block's tiles to the next.
  Source source;
  Passes passes;
  Dropout dropout;
  Rows dtokens;
  Partials dprojection;

  static constexpr int kResident = 2;
  using Patches = Tile<kTileTokens, kFragment>;

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    fact(dtokens);
  }

  TSFAST_DEVICE int first_step_of(int block) const { return block % step_tiles * kFragment; }
  TSFAST_DEVICE int slab_of(int block) const { return block / step_tiles % slabs; }
  TSFAST_DEVICE int split_of(int block) const { return block / step_tiles / slabs; }

  // Calls visit(the tile's first token, this thread's token) after staging the tile's patches.
  template <typename Visit>
  TSFAST_DEVICE void for_each_tile(int block, Patches& patches, Visit visit) const {
    int64_t first = int64_t{split_of(block)} * kTileTokens;
    const int p = first_step_of(block) + 4 * quarter();
    Token token = shape.token(first + tile_row());
#pragma unroll 1
    for (; first < shape.tokens; first += dprojection.rows() * kTileTokens) {
      patches.put(tile_row(), 4 * quarter(), as_operand(source.four(shape, token, p), passes));
      visit(first, token);
      token = shape.advance(token, grid_stride);
    }
  }

  // Stages this thread's part of g, from feature `d` on, and calls visit(segment, values). Zeros
  // pad the features to a whole fragment.
  template <typename Visit>
  TSFAST_DEVICE void put_gradient(TokenTile& g, const Token& token, const TokenMask& mask, int d,
                                  Visit visit) const {
    const int left = shape.width - d, count = token.exists ? left : 0;
    char* first = dtokens.ahead<unsigned>(token.in(dtokens), d + tile_column(0));
    Bits<kSegment> bits[kOwnSegments];
    repeat<kOwnSegments>([&](int s) {
      bits[s] =
          dtokens.fetch(dtokens.ahead(first, s * kQuarters * kSegment), count - tile_column(s));
    });
    repeat<kOwnSegments>([&](int s) {
      if (tile_column(s) / kFragment * kFragment >= left) return;
      Segment values = dtokens.widen(bits[s]);
      if (dropout) values = mask.apply(values, d + tile_column(s), 1);
      g.put(tile_row(), tile_column(s), as_operand(values, passes));
      visit(s, values);
    });
  }

  TSFAST_DEVICE void store_dweight(int block, int d, int step, float sum) const {
    const int p = first_step_of(block) + step;
    if (d >= shape.width || p >= shape.patch_len) return;
    dprojection.first(split_of(block))[int64_t{d} * shape.patch_len + p] = sum * dropout.rate.scale;
  }

  TSFAST_DEVICE void store_dbias(int block, int d, float sum) const {
    if (d >= shape.width || first_step_of(block) > 0) return;
    dprojection.second(split_of(block))[d] = sum * dropout.rate.scale;
  }
};

// dweight = g^T x patches, and dbias = the sum of g. A slab is one tile wide, so its sums are few
// and stay in registers.
struct WeightGradient : GradientArgs {
  static constexpr int kSlab = kTileWidth;
  struct Shared {
    TokenTile g;
    Patches patches;
    float dbias[kWarps][kSlab];
  };

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int d = slab_of(block) * kSlab;
    Product<Layout::kTN> dweight(warp_id() * kFragment, 0);
    const bool multiplies = dweight.row() < kSlab && d + dweight.row() < shape.width;
    Segment dbias[kOwnSegments] = {};
    for_each_tile(block, shared.patches, [&](int64_t, const Token& token) {
      put_gradient(shared.g, token, dropout.mask(shape, token), d,
                   [&](int s, const Segment& values) { dbias[s] = dbias[s] + values; });
      __syncthreads();
      if (multiplies) dweight.add(shared.g, shared.patches, kTileTokens, passes);
      __syncthreads();
    });
    if (multiplies) {
      dweight.for_each([&](int i, int j, float sum) { store_dweight(block, d + i, j, sum); });
    }
    repeat<kOwnSegments>([&](int s) {
      const Segment total = reduce_lanes(dbias[s], kQuarters);
      if (lane_id() >= kQuarters) return;
      repeat<kSegment>([&](int i) { shared.dbias[warp_id()][tile_column(s) + i] = total[i]; });
    });
    __syncthreads();
    if (thread_id() >= kSlab) return;
    const auto by_warp = floats<kWarps>([&](int warp) { return shared.dbias[warp][thread_id()]; });
    store_dbias(block, d + thread_id(), sum(by_warp));
  }
};

// The same, and dpatches = g x weight from that one reading of g. Half the warps make each product.
// Each slab leaves its own dpatches, so the slabs are wide.
struct ProjectionGradient : GradientArgs {
  Matrix weight;
  float* dpatches;  // [slabs, tokens, patch_len]

  static constexpr int kSlab = 4 * kTileWidth;
  struct Shared {
    TokenTile g;
    Patches patches;
    Tile<kFragment, kTileWidth> weight;        // [p, d]
    float sums[kSlab][kFragment + kQuarters];  // dweight, then dbias in parts.
  };
  static_assert(kSlab == kThreads);

  TSFAST_DEVICE void run(Shared& shared, int block) const {
    const int first_step = first_step_of(block), slab = slab_of(block);
    const int first_feature = slab * kSlab, features = min64(shape.width - first_feature, kSlab);
    const int own_fragment = warp_id() % 4 * kFragment;
    repeat<kFragment + kQuarters>([&](int i) { shared.sums[thread_id()][i] = 0; });
    for_each_tile(block, shared.patches, [&](int64_t first, const Token& token) {
      const TokenMask mask = dropout.mask(shape, token);
      Product<Layout::kNT> dpatch(own_fragment, 0);
#pragma unroll 1
      for (int done = 0; done < features; done += kTileWidth) {
        const int d = first_feature + done, left = features - done;
        const Floats<4> weights = weight.four(d + tile_row(), first_step + 4 * quarter());
        put_gradient(shared.g, token, mask, d, [](int, const Segment&) {});
        shared.weight.put_column(4 * quarter(), tile_row(), as_operand(weights, passes));
        __syncthreads();
        if (warp_id() < 4) {
          dpatch.add(shared.g, shared.weight, left < kTileWidth ? left : kTileWidth, passes);
        } else if (own_fragment < left) {
          Product<Layout::kTN> dweight(own_fragment, 0);
          dweight.add(shared.g, shared.patches, kTileTokens, passes);
          dweight.for_each([&](int i, int j, float value) { shared.sums[done + i][j] += value; });
        }
        add_dbias(shared, done, left);
        __syncthreads();
      }
      if (warp_id() >= 4) return;
      float* tile = dpatches + (slab * shape.tokens + first) * shape.patch_len + first_step;
      dpatch.for_each([&](int i, int j, float value) {
        if (first + i >= shape.tokens || first_step + j >= shape.patch_len) return;
        tile[int64_t{i} * shape.patch_len + j] = value * dropout.rate.scale;
      });
    });
    const int step = thread_id() % kFragment;
    for (int i = thread_id() / kFragment; i < features; i += kThreads / kFragment) {
      store_dweight(block, first_feature + i, step, shared.sums[i][step]);
    }
    const Quad parts = each([&](int part) { return shared.sums[thread_id()][kFragment + part]; });
    store_dbias(block, first_feature + thread_id(), sum(parts));
  }

  TSFAST_DEVICE static void add_dbias(Shared& shared, int done, int left) {
    const int column = thread_id() % kTileWidth, part = thread_id() / kTileWidth;
    if (column >= left) return;
    const auto eight = [&](int first) {
      const int row = part * kFragment + first;
      return sum(floats([&](int i) { return shared.g.item[row + i][column]; }));
    };
    shared.sums[done + column][kFragment + part] += eight(0) + eight(kSegment);
  }
};

// A thread adds up one segment of the table over its split's series.
struct PositionGradient {
  Geometry shape;
  Dropout dropout;
  Rows dtokens;
  Partials dposition;

  static constexpr int kResident = 4;
  using Shared = Nothing;

  static int64_t blocks_per_split(const Geometry& shape) {
    return ceil_div(shape.patches * ceil_div(shape.width, kSegment), kThreads);
  }

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t splits = dposition.rows(), split = block % splits;
    const int64_t index = block / splits * kThreads + thread_id();
    const int64_t segments = ceil_div(shape.width, kSegment), patch = index / segments;
    if (patch >= shape.patches) return;
    const int d = index % segments * kSegment, count = shape.width - d;
    Segment total{};
#pragma unroll 1
    for (int64_t series = split; series * shape.patches < shape.tokens; series += splits) {
      char* row = dtokens.row(series / shape.variables, series % shape.variables, patch);
      Segment g = dtokens.load(dtokens.ahead(row, d), count);
      if (dropout) g = dropout.mask(shape, series, patch).apply(g, d, 1);
      total = total + g;
    }
    float* result = dposition.first(split) + patch * shape.width + d;
    repeat<kSegment>([&](int i) {
      if (i < count) result[i] = total[i] * dropout.rate.scale;
    });
  }
};

// Each step gathers from the patches that read it, since scattering would need atomics. A thread
// has one step of four series, which share the search for those patches.
struct Fold {
  Geometry shape;
  int slabs;
  const float* dpatches;
  Tensor dseries;
  int64_t series;

  using Shared = Nothing;

  int64_t blocks() const { return ceil_div(ceil_div(series, 4) * shape.length, kThreads); }

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t index = block * kThreads + thread_id(), group = index / shape.length;
    const int64_t t = index - group * shape.length, per_series = shape.patches * shape.patch_len;
    const int count = quad_count(4 * group, series);
    if (!count) return;
    // The stretch of the padded series that repeats step t, counted from the first patch's start.
    const int span = (shape.patches - 1) * shape.stride + shape.patch_len;
    const int begin = t == 0 ? 0 : max64(min64(t - shape.first, span), 0);
    const int end = t == shape.length - 1 ? span : max64(min64(t + 1 - shape.first, span), 0);
    Quad total{};
    int patch = begin < shape.patch_len ? 0 : (begin - shape.patch_len) / shape.stride + 1;
#pragma unroll 1
    for (; patch < shape.patches && patch * shape.stride < end; ++patch) {
      const int start = patch * shape.stride;
      const int stop = end - start < shape.patch_len ? end - start : shape.patch_len;
      const float* grads = dpatches + 4 * group * per_series + int64_t{patch} * shape.patch_len;
#pragma unroll 1
      for (int slab = 0; slab < slabs; ++slab, grads += shape.tokens * shape.patch_len) {
#pragma unroll 1
        for (int p = begin > start ? begin - start : 0; p < stop; ++p) {
          repeat<4>([&](int i) { total[i] += i < count ? grads[i * per_series + p] : 0; });
        }
      }
    }
    store(dseries, 4 * group * shape.length + t, shape.length, count, total);
  }
};

}  // namespace

void patch_embed_backward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                          In weight, In seed, In dtokens, int64_t stride, int64_t first,
                          double rate, Out dseries, Out dweight, Out dbias, Out dposition) {
  const Geometry shape(x, weight, dtokens, stride, first);
  const Source source(x, mask, center, stdev, norm_weight, norm_bias);
  const Dropout dropout(seed, rate);
  const Rows rows(dtokens, 4);
  const Passes passes = passes_for(dtokens.dtype);
  const int slabs =
      ceil_div(shape.width, dseries ? ProjectionGradient::kSlab : WeightGradient::kSlab);
  const int step_tiles = ceil_div(shape.patch_len, kFragment);
  const int64_t per_split = int64_t{slabs} * step_tiles;
  const int64_t splits = count_splits(ceil_div(shape.tokens, kTileTokens),
                                      multiprocessors() * GradientArgs::kResident / per_split);
  const Partials projection(splits, dweight, dbias);
  const Token by = shape.token(splits * kTileTokens);
  const GradientArgs args{shape, slabs, step_tiles, by, source, passes, dropout, rows, projection};
  if (dseries) {
    float* dpatches = workspace(slabs * shape.tokens * shape.patch_len);
    launch_specialized(per_split * splits, ProjectionGradient{args, Matrix(weight), dpatches});
    const Fold fold{shape, slabs, dpatches, dseries, x.size[0] * x.size[2]};
    launch(fold.blocks(), fold);
  } else {
    launch_specialized(per_split * splits, WeightGradient{args});
  }
  Partials positions;
  if (dposition) {
    const int64_t blocks = PositionGradient::blocks_per_split(shape);
    const int64_t max_splits = multiprocessors() * PositionGradient::kResident / blocks;
    positions = Partials(count_splits(shape.tokens / shape.patches, max_splits), dposition);
    launch(blocks * positions.rows(), PositionGradient{shape, dropout, rows, positions});
  }
  projection.finish(positions);
}

}  // namespace tsfast::gpu
