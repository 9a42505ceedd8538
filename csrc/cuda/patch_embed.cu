// Patch embedding, as products whose factors are cut from the series as they are needed. The
// tokens of all series form one axis, so short series fill a tile as well as long ones.
#include "common/dropout.h"
#include "cuda/product.cuh"
#include "cuda/reduce.cuh"

namespace tsfast::gpu {
namespace {

struct Token {
  int64_t series, patch;
};

struct Geometry {
  int64_t variables, length, patches, patch_len, width, stride, first, tokens;

  Geometry(In x, In weight, In output, int64_t stride, int64_t first)
      : variables(x.size[2]),
        length(x.size[1]),
        patches(output.size[2]),
        patch_len(weight.size[1]),
        width(weight.size[0]),
        stride(stride),
        first(first),
        tokens(x.size[0] * variables * patches) {}

  TSFAST_DEVICE Token token(int64_t index) const { return {index / patches, index % patches}; }
};

// The series, normalised if there are centers.
struct Source {
  Tensor x, mask;
  const float *centers, *stdevs, *weight, *bias;

  // Four steps of a token's patch, from its step `p` on. 0 past the patch, or the last token.
  TSFAST_DEVICE Quad quad(const Geometry& shape, int64_t index, int64_t p) const {
    if (index >= shape.tokens || p >= shape.patch_len) return {};
    const Token token = shape.token(index);
    const int64_t sample = token.series / shape.variables,
                  variable = token.series % shape.variables;
    const float center = value_or(centers, token.series, 0), shift = value_or(bias, variable, 0);
    const float scale = centers ? value_or(weight, variable, 1) / stdevs[token.series] : 1;
    const int64_t first_step = shape.first + token.patch * shape.stride + p;
    return each([&](int i) {
      if (p + i >= shape.patch_len) return 0.f;
      const int64_t t = least(most(first_step + i, 0), shape.length - 1);
      if (mask && !mask.as<uint8_t>()[offset_of(mask, sample, t, variable)]) return shift;
      return (load_one(x, offset_of(x, sample, t, variable)) - center) * scale + shift;
    });
  }
};

struct Dropout {
  const int64_t* seed;
  DropoutRate rate;

  TSFAST_DEVICE Quad apply(const Geometry& shape, Token token, int64_t d,
                           const Quad& values) const {
    if (!seed) return values;
    const DropoutStream stream(*seed, token.series);
    const uint32_t element = token.patch * shape.width + d;
    return each([&](int i) {
      const bool kept = static_cast<int32_t>(stream.draw<uint32_t>(element + i)) >= rate.threshold;
      return values[i] * (kept ? rate.scale : 0);
    });
  }
};

// [tokens, width] = patches x weight^T.
struct Embed {
  Geometry shape;
  Tiling tiling;
  Source source;
  Matrix weight;
  const float *bias, *position;
  Dropout dropout;
  Tensor tokens;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const Tile tile = tiling[block];
    const Deep deep;
    Product product;
    for (int64_t p = 0; p < shape.patch_len; p += kDepth) {
      panels.rows.put(deep, source.quad(shape, tile.row + deep.index, p + deep.depth));
      panels.columns.put(deep, weight.quad(tile.column + deep.index, p + deep.depth));
      product.add(panels, shape.tokens - tile.row);
    }
    const int64_t d = tile.column + product.column;
    const int count = quad_count(d, shape.width);
    const Quad shift = bias ? read(bias + d, 1, count) : Quad{};
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const int64_t index = tile.row + product.row + r;
      if (index >= shape.tokens) break;
      const Token token = shape.token(index);
      const Quad place =
          position ? read(position + token.patch * shape.width + d, 1, count) : Quad{};
      const Quad values = each([&](int i) { return product.values[r][i] + shift[i] + place[i]; });
      store(tokens, index * shape.width + d, 1, count, dropout.apply(shape, token, d, values));
    }
  }
};

// The gradient of the tokens before dropout.
struct Upstream {
  Tensor dtokens;
  Dropout dropout;

  TSFAST_DEVICE Quad quad(const Geometry& shape, int64_t index, int64_t d) const {
    if (index >= shape.tokens) return {};
    const Token token = shape.token(index);
    const int64_t row = offset_of(dtokens, token.series / shape.variables,
                                  token.series % shape.variables, token.patch);
    const int64_t step = dtokens.stride[3];
    const Quad grad = load(dtokens, row + d * step, step, quad_count(d, shape.width));
    return dropout.apply(shape, token, d, grad);
  }
};

// [patch_len + 1, width] = [patches, 1]^T x upstream. The row of ones gives the bias's gradient.
struct ProjectionGradient {
  Geometry shape;
  Tiling tiling;
  Source source;
  Upstream upstream;
  Partials dprojection;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const Tile tile = tiling[block];
    const Across across;
    Product product;
    const int64_t p = tile.row + across.index, leap = dprojection.rows() * kDepth;
    for (int64_t first = tile.split * kDepth; first < shape.tokens; first += leap) {
      const Quad patch = source.quad(shape, first + across.depth, p);
      panels.rows.put(across, each([&](int i) { return p + i == shape.patch_len ? 1 : patch[i]; }));
      panels.columns.put(across,
                         upstream.quad(shape, first + across.depth, tile.column + across.index));
      product.add(panels, shape.patch_len + 1 - tile.row);
    }
    const int64_t d = tile.column + product.column;
    const int count = quad_count(d, shape.width);
#pragma unroll
    for (int r = 0; r < 4; ++r) {
      const int64_t row = tile.row + product.row + r;
      if (row < shape.patch_len) {
        float* column = dprojection.first(tile.split) + d * shape.patch_len + row;
        write(column, shape.patch_len, count, product.values[r]);
      } else if (row == shape.patch_len) {
        write(dprojection.second(tile.split) + d, 1, count, product.values[r]);
      }
    }
  }
};

// A thread adds up one quad of the table over its split's series.
struct PositionGradient {
  Geometry shape;
  Quads table;
  Upstream upstream;
  Partials dposition;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t splits = dposition.rows(), split = block % splits;
    const Place at = table.of_thread(block / splits);
    if (!at.count) return;
    Quad total{};
    const int64_t leap = splits * shape.patches;
    for (int64_t index = split * shape.patches + at.middle; index < shape.tokens; index += leap) {
      const Quad grad = upstream.quad(shape, index, at.inner);
      total = each([&](int i) { return total[i] + grad[i]; });
    }
    write(dposition.first(split) + at.middle * shape.width + at.inner, 1, at.count, total);
  }
};

// [patch_len, tokens] = weight^T x upstream^T, stored as [tokens, patch_len].
struct PatchGradient {
  Geometry shape;
  Tiling tiling;
  Matrix weight;
  Upstream upstream;
  float* dpatches;

  using Shared = Panels;

  TSFAST_DEVICE void run(Shared& panels, int64_t block) const {
    const Tile tile = tiling[block];
    const Across across;
    const Deep deep;
    Product product;
    for (int64_t d = 0; d < shape.width; d += kDepth) {
      panels.rows.put(across, weight.quad(d + across.depth, tile.row + across.index));
      panels.columns.put(deep, upstream.quad(shape, tile.column + deep.index, d + deep.depth));
      product.add(panels, shape.patch_len - tile.row);
    }
    const int64_t p = tile.row + product.row;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      const int64_t index = tile.column + product.column + i;
      const int count = index < shape.tokens ? quad_count(p, shape.patch_len) : 0;
      write(dpatches + index * shape.patch_len + p, 1, count, product.down_column(i));
    }
  }
};

// Each step gathers from the patches that read it, since scattering would need atomics.
struct Fold {
  Geometry shape;
  const float* dpatches;
  Tensor dseries;
  int64_t steps;

  using Shared = Nothing;

  TSFAST_DEVICE void run(Shared&, int64_t block) const {
    const int64_t index = block * kThreads + thread_id();
    if (index >= steps) return;
    const int64_t series = index / shape.length, t = index % shape.length;
    // The stretch of the padded series that repeats step t, counted from the first patch's start.
    const int64_t span = (shape.patches - 1) * shape.stride + shape.patch_len;
    const int64_t begin = t == 0 ? 0 : t - shape.first;
    const int64_t end = t == shape.length - 1 ? span : least(t + 1 - shape.first, span);
    float total = 0;
    int64_t patch = ceil_div(most(begin - shape.patch_len + 1, 0), shape.stride);
    for (; patch < shape.patches && patch * shape.stride < end; ++patch) {
      const float* grads = dpatches + (series * shape.patches + patch) * shape.patch_len;
      const int64_t start = patch * shape.stride, stop = least(end - start, shape.patch_len);
      for (int64_t p = most(begin - start, 0); p < stop; ++p) total += grads[p];
    }
    store(dseries, index, 1, 1, Quad{{total}});
  }
};

}  // namespace

void patch_embed_forward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                         In weight, In bias, In position, In seed, int64_t stride, int64_t first,
                         double rate, Out tokens) {
  const Geometry shape(x, weight, tokens, stride, first);
  const Source source{x, mask, center.as(), stdev.as(), norm_weight.as(), norm_bias.as()};
  const Dropout dropout{seed.as<int64_t>(), DropoutRate(rate)};
  const Tiling tiling(shape.tokens, shape.width);
  launch(tiling.count(),
         Embed{shape, tiling, source, Matrix(weight), bias.as(), position.as(), dropout, tokens});
}

void patch_embed_backward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                          In weight, In seed, In dtokens, int64_t stride, int64_t first,
                          double rate, Out dseries, Out dweight, Out dbias, Out dposition) {
  const Geometry shape(x, weight, dtokens, stride, first);
  const Source source{x, mask, center.as(), stdev.as(), norm_weight.as(), norm_bias.as()};
  const Upstream upstream{dtokens, {seed.as<int64_t>(), DropoutRate(rate)}};
  {
    const Tiling tiling(shape.patch_len + 1, shape.width);
    const int64_t splits = count_splits(ceil_div(shape.tokens, kDepth), tiling.count());
    const Partials partials(splits, dweight, dbias);
    launch(tiling.count() * splits, ProjectionGradient{shape, tiling, source, upstream, partials});
    partials.finish();
  }
  if (dposition) {
    const Quads table(1, shape.patches, shape.width);
    const Partials partials(count_splits(shape.tokens / shape.patches, table.blocks()), dposition);
    launch(table.blocks() * partials.rows(), PositionGradient{shape, table, upstream, partials});
    partials.finish();
  }
  if (dseries) {
    const Tiling tiling(shape.patch_len, shape.tokens);
    float* dpatches = workspace(shape.tokens * shape.patch_len);
    launch(tiling.count(), PatchGradient{shape, tiling, Matrix(weight), upstream, dpatches});
    launch(ceil_div(numel(x), kThreads), Fold{shape, dpatches, dseries, numel(x)});
  }
}

}  // namespace tsfast::gpu
