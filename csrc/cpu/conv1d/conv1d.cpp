// Grouped convolution of stride 1: a small product for each group and each stretch of a row. The
// product's right factor has a row for each channel and tap, shifted by that tap's offset.
#include "cpu/common/rows.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

// Tap t reads `first + t * step` positions further along the row than it writes.
struct Taps {
  int64_t count = 1, first = 0, step = 0;

  int64_t offset(int64_t tap) const { return first + tap * step; }
  Taps reversed() const { return {count, -first, -step}; }
};

struct Shape {
  int64_t inputs, groups, outputs;  // Channels are counted within a group.
  int64_t taps, stretches, pitch;

  Shape(In x, In weight, int64_t width)
      : inputs(weight.size[1]),
        groups(x.size[1] / inputs),
        outputs(weight.size[0] / groups),
        taps(weight.size[2]) {
    constexpr int64_t kLongestStretch = 128;
    pitch = round_up(divide_up(width, divide_up(width, kLongestStretch)), kLanes);
    stretches = divide_up(width, pitch);
  }

  int64_t cost() const { return pitch * (outputs + taps * (inputs + inputs * outputs / 8)); }
};

// One group's channels over one stretch of one sample. Past the end of `result`, it has no steps.
struct Tile {
  int64_t sample, group, first, steps;

  Tile(const Shape& shape, int64_t stretch, int64_t group, In result)
      : sample(stretch / shape.stretches),
        group(group),
        first(stretch % shape.stretches * shape.pitch),
        steps(smaller(shape.pitch, result.size[2] - first)) {}

  // Of the steps that lie `offset` further on, those that are inside the tensor. There may be none.
  Region by_channel(In tensor, int64_t channels, int64_t offset = 0) const {
    const auto& stride = tensor.stride;
    const int64_t begin = larger(first + offset, 0);
    const int64_t end = smaller(first + offset + steps, tensor.size[2]);
    const int64_t start = sample * stride[0] + group * channels * stride[1] + begin * stride[2];
    return {tensor, start, channels, stride[1], end - begin, stride[2]};
  }

  int64_t leading_padding(int64_t offset) const { return larger(0, -first - offset); }

  // The next tile, where it follows this one in memory.
  PrefetchRange next(In tensor, int64_t channels) const {
    const int64_t size = channels * tensor.size[2];
    const bool is_dense = tensor.stride[1] == tensor.size[2] && tensor.stride[2] == 1;
    if (!is_float32(tensor) || !is_dense || first > 0 || tensor.size[2] > 2 * steps) return {};
    return {tensor.as(), by_channel(tensor, channels).offset + size, size};
  }
};

// Copies a tile to a row for each step, and a column for each channel.
void read_by_step(const Tile& tile, In tensor, int64_t channels, int64_t offset, float* to,
                  int64_t pitch) {
  const Region part = tile.by_channel(tensor, channels, offset);
  if (part.columns < tile.steps) std::memset(to, 0, tile.steps * pitch * sizeof(float));
  if (part.columns <= 0) return;
  read_in_fours({tensor, part.offset, part.columns, part.column_stride, channels, part.row_stride},
                to + tile.leading_padding(offset) * pitch, pitch);
}

// Gives a product a tile's rows where they lie, if it can use them there, or else a copy.
class StagedTile {
 public:
  StagedTile(int64_t rows, int64_t pitch) : pitch_(pitch), copy_(rows * pitch, kZeroed) {}

  Rows input(const Tile& tile, In tensor, int64_t channels, Taps taps = {}) const {
    for (int64_t tap = 0; tap < taps.count; ++tap) {
      const Region part = tile.by_channel(tensor, channels, taps.offset(tap));
      const bool is_whole = part.columns == tile.steps;
      if (taps.count == 1 && is_whole && is_usable(part) && can_overread(part)) {
        return {tensor.as() + part.offset, part.row_stride};
      }
      float* const rows = copy_ + tap * pitch_;
      for (int64_t row = 0; !is_whole && row < channels; ++row) {
        std::memset(rows + row * taps.count * pitch_, 0, pitch_ * sizeof(float));
      }
      if (part.columns <= 0) continue;
      read_in_fours(part, rows + tile.leading_padding(taps.offset(tap)), taps.count * pitch_);
    }
    return {copy_, pitch_};
  }

  // Calls compute(rows, pitch).
  template <typename Compute>
  void output(const Region& region, Compute compute) const {
    if (is_usable(region)) return compute(region.tensor.as() + region.offset, region.row_stride);
    compute(copy_, pitch_);
    write_in_fours(region, copy_, pitch_);
  }

 private:
  // Rows that lie far apart would evict one another.
  static bool is_usable(const Region& region) {
    return is_float32(region.tensor) && region.column_stride == 1 &&
           region.row_stride == region.columns;
  }

  // A product reads whole vectors, and so past the end of a row, but must stay within the tensor.
  static bool can_overread(const Region& region) {
    const auto &size = region.tensor.size, &stride = region.tensor.stride;
    const int64_t end = (size[0] - 1) * stride[0] + (size[1] - 1) * stride[1] + size[2];
    const int64_t last_row = region.offset + (region.rows - 1) * region.row_stride;
    return last_row + round_up(region.columns, kLanes) <= end;
  }

  int64_t pitch_;
  Buffer<float> copy_;
};

}  // namespace

void conv1d_forward(In x, In weight, In bias, int64_t dilation, int64_t left, Out y) {
  const Shape shape(x, weight, y.size[2]);
  const Taps taps{shape.taps, -left, dilation};
  const int64_t inputs = shape.inputs, outputs = shape.outputs, depth = inputs * taps.count;
  const Split split(x.size[0] * shape.stretches * shape.groups, shape.cost());
  prefer_huge_pages(y);
  parallel(split, [&](const Worker& worker) {
    const StagedTile xs(depth, shape.pitch), ys(outputs, shape.pitch);
    worker.for_each([&](int64_t item, int64_t) {
      const Tile tile(shape, item / shape.groups, item % shape.groups, y);
      const int64_t first = tile.group * outputs;
      const Rows in = xs.input(tile, x, inputs, taps);
      ys.output(tile.by_channel(y, outputs), [&](float* out, int64_t out_pitch) {
        multiply({weight.as() + first * depth, depth, 1}, in, outputs, depth, tile.steps, {}, out,
                 out_pitch, tile.next(x, inputs));
        for (int64_t o = 0; bias && o < outputs; ++o, out += out_pitch) {
          const float shift = bias.as()[first + o];
          for_each_vector(tile.steps,
                          [=](auto at) TSFAST_LAMBDA { at.store(out, at.load(out) + shift); });
        }
      });
    });
  });
}

void conv1d_backward(In x, In weight, In dy, int64_t dilation, int64_t left, Out dx, Out dweight,
                     Out dbias) {
  const Shape shape(x, weight, larger(x.size[2], dy.size[2]));
  const Taps taps{shape.taps, -left, dilation};
  const int64_t inputs = shape.inputs, outputs = shape.outputs, pitch = shape.pitch;
  const int64_t channels = weight.size[0], depth = outputs * taps.count;
  // The weight and its gradient are held as [channels, taps, padded].
  const int64_t padded = round_up(inputs, kLanes), row_size = taps.count * padded;
  const auto for_each_filter = [&](auto body) {
    for (int64_t o = 0; o < channels; ++o) body(o * inputs * taps.count, o * row_size);
  };
  const Buffer<float> by_tap(channels * row_size);
  for_each_filter([&](int64_t given, int64_t held) {
    transpose(weight.as() + given, taps.count, by_tap + held, padded, inputs, taps.count);
  });
  const int64_t count = channels * row_size + round_up(channels, kLanes);
  const Split split =
      summing_split(x.size[0] * shape.stretches, shape.groups * shape.cost(), count);
  const PartialSums<float> partials(split, count);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    const Buffer<float> in(pitch * padded, kZeroed);
    const StagedTile dys(depth, pitch), dxs(inputs, pitch);
    RecentSums recent(partials, count);

    const auto add_parameter_gradients = [&](const Tile& tile, float* sums) {
      const int64_t first = tile.group * outputs;
      const Rows gradient = dys.input(tile, dy, outputs);
      for (int64_t tap = 0; tap < taps.count; ++tap) {
        read_by_step(tile, x, inputs, taps.offset(tap), in, padded);
        float* own = sums + first * row_size + tap * padded;
        multiply({gradient.data, gradient.pitch, 1}, {in, padded}, outputs, tile.steps, padded,
                 {own, row_size}, own, row_size, tap ? PrefetchRange{} : tile.next(x, inputs));
      }
      for (int64_t o = 0; o < outputs; ++o) {
        const float* row = gradient.data + o * gradient.pitch;
        sums[channels * row_size + first + o] +=
            row_sum(tile.steps, [=](auto at) { return at.load(row); });
      }
    };
    const auto write_input_gradient = [&](const Tile& tile) {
      const Rows gradient = dys.input(tile, dy, outputs, taps.reversed());
      dxs.output(tile.by_channel(dx, inputs), [&](float* out, int64_t out_pitch) {
        multiply({by_tap + tile.group * depth * padded, 1, padded}, gradient, inputs, depth,
                 tile.steps, {}, out, out_pitch, tile.next(dy, outputs));
      });
    };

    worker.for_each([&](int64_t stretch, int64_t chunk) {
      float* sums = recent.for_item_of(chunk);
      for (int64_t group = 0; group < shape.groups; ++group) {
        const Tile of_output(shape, stretch, group, dy), of_input(shape, stretch, group, x);
        if (of_output.steps > 0) add_parameter_gradients(of_output, sums);
        if (dx && of_input.steps > 0) write_input_gradient(of_input);
      }
    });
  });
  const float* totals = partials.total();
  for_each_filter([&](int64_t given, int64_t held) {
    transpose(totals + held, padded, dweight.as() + given, taps.count, taps.count, inputs);
  });
  std::memcpy(dbias.data, totals + channels * row_size, channels * sizeof(float));
}

}  // namespace tsfast::TSFAST_ISA
