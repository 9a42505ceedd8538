// Patch embedding. One padded series at a time is the left factor of a small matrix product, its
// overlapping patches being rows that start `stride` apart.
#include "cpu/common/activation.h"
#include "cpu/common/rows.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

struct Geometry {
  In x, weight, tokens;
  int64_t stride, first;
  int64_t variables = x.size[2], series = x.size[0] * variables, length = x.size[1];
  int64_t patches = tokens.size[2], width = weight.size[0], patch_len = weight.size[1];
  int64_t pitch = round_up(width, kLanes);    // Of a token in scratch memory.
  int64_t step = smaller(stride, patch_len);  // Steps that no patch reads are left out.
  int64_t padded_length = (patches - 1) * step + patch_len;

  // `count` series of one sample, from number `index` on.
  Region series_of(In tensor, int64_t index, int64_t count = 1) const {
    const int64_t offset =
        index / variables * tensor.stride[0] + index % variables * tensor.stride[2];
    return {tensor, offset, count, tensor.stride[2], length, tensor.stride[1]};
  }

  Region tokens_of(In tensor, int64_t index, int64_t patch, int64_t count) const {
    const int64_t offset = index / variables * tensor.stride[0] +
                           index % variables * tensor.stride[1] + patch * tensor.stride[2];
    return {tensor, offset, count, tensor.stride[2], width, tensor.stride[3]};
  }

  // Maps the padded series to the series: edge(padded, step) for each repeated end value, and
  // inner(padded, step, count) for each stretch between them.
  template <typename Edge, typename Inner>
  TSFAST_INLINE void map_padding(Edge edge, Inner inner) const {
    const bool overlap = stride == step;
    const int64_t stretches = overlap ? 1 : patches, size = overlap ? padded_length : patch_len;
    for (int64_t stretch = 0; stretch < stretches; ++stretch) {
      const int64_t to = stretch * step, from = first + stretch * stride;
      const int64_t begin = smaller(size, larger(0, -from));
      const int64_t end = larger(begin, smaller(size, length - from));
      for (int64_t i = 0; i < begin; ++i) edge(to + i, 0);
      if (begin < end) inner(to + begin, from + begin, end - begin);
      for (int64_t i = end; i < size; ++i) edge(to + i, length - 1);
    }
  }
};

// One thread's copy of a series: normalised, if there is a center, and padded.
struct PaddedSeries {
  const Geometry& g;
  In x, mask, centers, stdevs, weights, biases;
  // Variables that lie side by side are read together, by transposing.
  const int64_t neighbours = x.stride[2] == 1 ? smaller(kLanes, g.variables) : 1;
  const Buffer<float> all_values{neighbours * g.length}, padded{g.padded_length};
  StagedRegion staged_mask{g.length};
  int64_t begin = 0, end = 0;  // The series that `all_values` holds.

  // Once for each series.
  const float* prepare(int64_t index) {
    if (index < begin || index >= end) {
      begin = index;
      end = index + smaller(neighbours, g.variables - index % g.variables);
      read(g.series_of(x, index, end - begin), all_values, g.length);
    }
    float* values = all_values + (index - begin) * g.length;
    if (centers) normalize(index, values);
    g.map_padding([&](int64_t to, int64_t from) { padded[to] = values[from]; },
                  [&](int64_t to, int64_t from, int64_t count) {
                    std::memcpy(padded + to, values + from, count * sizeof(float));
                  });
    return padded;
  }

  void normalize(int64_t index, float* values) {
    const int64_t variable = index % g.variables;
    const float* flags = staged_mask.input(g.series_of(mask, index));
    const float center = centers.as()[index];
    const float scale = (weights ? weights.as()[variable] : 1) / stdevs.as()[index];
    const float shift = biases ? biases.as()[variable] : 0;
    for_each_vector(g.length, [&](auto at) {
      const Vec scaled = (at.load(values) - center) * scale;
      at.store(values, (flags ? only_where(at.load(flags) != 0, scaled) : scaled) + shift);
    });
  }
};

// Multiplies `count` tokens of a series, from number `patch` on, by their dropout factors.
void drop_out(const Geometry& g, In draws, double rate, int64_t series, int64_t patch,
              int64_t count, const float* from, float* to, int64_t pitch) {
  const Dropout dropout(draws, rate, series);
  // Tokens with no gaps between them are one long row.
  const int64_t rows = pitch == g.width ? 1 : count, length = count / rows * g.width;
  if (dropout.has_mask()) patch += series * g.patches;
  for (int64_t row = 0; row < rows; ++row, from += pitch, to += pitch) {
    const int64_t first = (patch + row) * g.width;
    for_each_vector(length, [=](auto at) TSFAST_LAMBDA {
      at.store(to, at.load(from) * dropout.factors_from(first + at.offset));
    });
  }
}

void add_column_sums(const Geometry& g, const float* tokens, int64_t count, float* sums) {
  const int64_t pitch = g.pitch;
  for_each_unrolled(0, pitch, [&](auto span) TSFAST_LAMBDA {
    const auto at = span.whole();
    const auto row = [&](int64_t i) TSFAST_LAMBDA { return at.load(tokens + i * pitch); };
    at.store(sums, at.load(sums) + column_sum<8>(count, row));
  });
}

}  // namespace

void patch_embed_forward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                         In weight, In bias, In position, In draws, int64_t stride, int64_t first,
                         double rate, Out tokens) {
  const Geometry g{x, weight, tokens, stride, first};
  const Buffer<float> transposed(g.patch_len * g.pitch, kZeroed);
  read({weight, 0, g.patch_len, 1, g.width, g.patch_len}, transposed, g.pitch);
  // What each token starts from: the bias, plus its row of the position table.
  const int64_t offset_rows = position ? g.patches : 1, offset_pitch = position ? g.pitch : 0;
  const Buffer<float> offsets(offset_rows * g.pitch, kZeroed);
  for (int64_t row = 0; row < offset_rows; ++row) {
    for_each_vector(g.width, [&](auto at) {
      const Vec position_row = position ? at.load(position.as() + row * g.width) : Vec{};
      at.store(offsets + row * g.pitch, bias ? at.load(bias.as()) + position_row : position_row);
    });
  }
  // Few enough tokens at a time that they are still in L1 for dropout and conversion.
  const int64_t group = kBlockRows * larger(1, 256 / g.pitch);
  prefer_huge_pages(tokens);
  parallel(Split(g.series, g.patches * g.pitch), [&](const Worker& worker) {
    PaddedSeries source{g, x, mask, center, stdev, norm_weight, norm_bias};
    StagedRegion stage(group * g.width);
    worker.for_each([&](int64_t series, int64_t) {
      const float* padded = source.prepare(series);
      for (int64_t patch = 0; patch < g.patches; patch += group) {
        const int64_t count = smaller(group, g.patches - patch);
        const Region destination = g.tokens_of(tokens, series, patch, count);
        float* out = stage.output(destination);
        const PrefetchRange next{destination.in_place(g.width), count * g.width, count * g.width};
        multiply({padded + patch * g.step, g.step, 1}, {transposed, g.pitch}, count, g.patch_len,
                 g.width, {offsets + patch * offset_pitch, offset_pitch}, out, g.width, next);
        if (draws) drop_out(g, draws, rate, series, patch, count, out, out, g.width);
        stage.commit(destination);
      }
    });
  });
}

void patch_embed_backward(In x, In mask, In center, In stdev, In norm_weight, In norm_bias,
                          In weight, In draws, In dtokens, int64_t stride, int64_t first,
                          double rate, Out dseries, Out dweight, Out dbias, Out dposition) {
  const Geometry g{x, weight, dtokens, stride, first};
  const int64_t patch_pitch = round_up(g.patch_len, kLanes);
  const Buffer<float> padded_weight(dseries ? g.width * patch_pitch : 0, kZeroed);
  if (dseries) read({weight, 0, g.width, g.patch_len, g.patch_len, 1}, padded_weight, patch_pitch);
  // Each chunk sums rows of tokens: dweight transposed, then dbias, then dposition.
  const int64_t bias_at = g.patch_len * g.pitch, position_at = bias_at + g.pitch;
  const int64_t sums_size = position_at + (dposition ? g.patches * g.pitch : 0);
  const Split split(g.series, g.patches * g.pitch / 2, sums_size);
  const PartialSums<float> partials(split, sums_size);
  const int64_t group = smaller(g.patches, 8 * kBlockRows);
  parallel(split, [&](const Worker& worker) {
    PaddedSeries source{g, x, mask, center, stdev, norm_weight, norm_bias};
    const Buffer<float> scratch(group * g.pitch, kZeroed), dpatches(group * patch_pitch);
    const Buffer<float> dpadded(g.padded_length), dvalues(g.length);
    RecentSums recent(partials, sums_size);
    worker.for_each([&](int64_t series, int64_t chunk) {
      const float* padded = source.prepare(series);
      float* sums = recent.for_item_of(chunk);
      if (dseries) std::memset(dpadded, 0, g.padded_length * sizeof(float));
      for (int64_t patch = 0; patch < g.patches; patch += group) {
        const int64_t count = smaller(group, g.patches - patch);
        const Region incoming = g.tokens_of(dtokens, series, patch, count);
        const float* grads = g.width == g.pitch ? incoming.in_place(g.pitch) : nullptr;
        // The two products each prefetch half of the next tokens.
        const int64_t size = count * g.pitch, half = dseries ? size / 2 : 0;
        const PrefetchRange first_half{grads, size, half}, rest{grads, size + half, size - half};
        if (!grads) {
          read(incoming, scratch, g.pitch);
          grads = scratch;
        }
        if (draws) {
          drop_out(g, draws, rate, series, patch, count, grads, scratch, g.pitch);
          grads = scratch;
        }
        if (dposition) {
          float* table = sums + position_at + patch * g.pitch;
          for (int64_t i = 0; i < count * g.pitch; i += kLanes) {
            store(table + i, load(table + i) + load(grads + i));
          }
        }
        if (dseries) {
          multiply({grads, g.pitch, 1}, {padded_weight, patch_pitch}, count, g.width, patch_pitch,
                   {}, dpatches, patch_pitch, first_half);
          for (int64_t row = 0; row < count; ++row) {
            float* to = dpadded + (patch + row) * g.step;
            for_each_vector(g.patch_len, [&](auto at) {
              at.store(to, at.load(to) + at.load(dpatches + row * patch_pitch));
            });
          }
        }
        add_column_sums(g, grads, count, sums + bias_at);
        multiply({padded + patch * g.step, 1, g.step}, {grads, g.pitch}, g.patch_len, count,
                 g.pitch, {sums, g.pitch}, sums, g.pitch, rest);
      }
      if (!dseries) return;
      std::memset(dvalues, 0, g.length * sizeof(float));
      g.map_padding([&](int64_t from, int64_t to) { dvalues[to] += dpadded[from]; },
                    [&](int64_t from, int64_t to, int64_t count) {
                      for_each_vector(count, [&](auto at) {
                        at.store(dvalues + to, at.load(dvalues + to) + at.load(dpadded + from));
                      });
                    });
      write(g.series_of(dseries, series), dvalues, g.length);
    });
  });
  const float* total = partials.total();
  write({dweight, 0, g.patch_len, 1, g.width, g.patch_len}, total, g.pitch);
  write({dbias, 0, 1, 0, g.width, 1}, total + bias_at, g.pitch);
  if (dposition)
    write({dposition, 0, g.patches, g.width, g.width, 1}, total + position_at, g.pitch);
}

}  // namespace tsfast::TSFAST_ISA
