// Grouped pointwise convolution: a small product for each group and each stretch of a row.
#include "cpu/common/rows.h"
#include "cpu/simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

struct Shape {
  int64_t inputs, groups, outputs;  // Channels are counted within a group.
  int64_t width, stretches, pitch;

  Shape(In x, In weight)
      : inputs(weight.size[1]),
        groups(x.size[1] / inputs),
        outputs(weight.size[0] / groups),
        width(x.size[2]) {
    constexpr int64_t kLongestStretch = 128;
    pitch = round_up(divide_up(width, divide_up(width, kLongestStretch)), kLanes);
    stretches = divide_up(width, pitch);
  }

  int64_t cost() const { return pitch * (inputs + outputs + inputs * outputs / 8); }
};

// One group's channels over one stretch of one sample.
struct Tile {
  int64_t sample, group, first, steps;

  Tile(const Shape& shape, int64_t stretch, int64_t group)
      : sample(stretch / shape.stretches),
        group(group),
        first(stretch % shape.stretches * shape.pitch),
        steps(smaller(shape.pitch, shape.width - first)) {}

  Region by_channel(In tensor, int64_t channels) const {
    const auto& stride = tensor.stride;
    const int64_t offset = sample * stride[0] + group * channels * stride[1] + first * stride[2];
    return {tensor, offset, channels, stride[1], steps, stride[2]};
  }

  Region by_step(In tensor, int64_t channels) const {
    const Region r = by_channel(tensor, channels);
    return {tensor, r.offset, r.columns, r.column_stride, r.rows, r.row_stride};
  }

  // The next tile, where it follows this one in memory.
  PrefetchRange next(In tensor, int64_t channels) const {
    if (!is_float32(tensor) || tensor.stride[1] != steps || tensor.stride[2] != 1) return {};
    return {tensor.as(), by_channel(tensor, channels).offset + channels * steps, channels * steps};
  }
};

// Gives a product a tile's rows where they lie, if it can use them there, or else a copy.
class StagedTile {
 public:
  StagedTile(int64_t rows, int64_t pitch) : pitch_(pitch), copy_(rows * pitch, kZeroed) {}

  // A product reads whole vectors, and so past the end of a row, but must stay within the tensor.
  Rows input(const Region& region) const {
    const auto &size = region.tensor.size, &stride = region.tensor.stride;
    const int64_t end = (size[0] - 1) * stride[0] + (size[1] - 1) * stride[1] + size[2];
    const int64_t last_row = region.offset + (region.rows - 1) * region.row_stride;
    if (is_usable(region) && last_row + round_up(region.columns, kLanes) <= end) {
      return {region.tensor.as() + region.offset, region.row_stride};
    }
    read_in_fours(region, copy_, pitch_);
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

  int64_t pitch_;
  Buffer<float> copy_;
};

}  // namespace

void pointwise_conv1d_forward(In x, In weight, In bias, Out y) {
  const Shape shape(x, weight);
  const int64_t inputs = shape.inputs, outputs = shape.outputs, pitch = shape.pitch;
  prefer_huge_pages(y);
  parallel(
      Split(x.size[0] * shape.stretches * shape.groups, shape.cost()), [&](const Worker& worker) {
        const StagedTile xs(inputs, pitch), ys(outputs, pitch);
        worker.for_each([&](int64_t item, int64_t) {
          const Tile tile(shape, item / shape.groups, item % shape.groups);
          const int64_t first = tile.group * outputs;
          const Rows in = xs.input(tile.by_channel(x, inputs));
          ys.output(tile.by_channel(y, outputs), [&](float* out, int64_t out_pitch) {
            multiply({weight.as() + first * inputs, inputs, 1}, in, outputs, inputs, tile.steps, {},
                     out, out_pitch, tile.next(x, inputs));
            for (int64_t o = 0; bias && o < outputs; ++o, out += out_pitch) {
              const float shift = bias.as()[first + o];
              for_each_vector(tile.steps,
                              [=](auto at) TSFAST_LAMBDA { at.store(out, at.load(out) + shift); });
            }
          });
        });
      });
}

void pointwise_conv1d_backward(In x, In weight, In dy, Out dx, Out dweight, Out dbias) {
  const Shape shape(x, weight);
  const int64_t inputs = shape.inputs, outputs = shape.outputs, pitch = shape.pitch;
  const int64_t channels = weight.size[0], padded = round_up(inputs, kLanes);
  const int64_t count = channels * padded + round_up(channels, kLanes);
  const Split split =
      summing_split(x.size[0] * shape.stretches, shape.groups * shape.cost(), count);
  const PartialSums<float> partials(split, count);
  prefer_huge_pages(dx);
  parallel(split, [&](const Worker& worker) {
    const Buffer<float> in(pitch * padded, kZeroed);
    const StagedTile dys(outputs, pitch), dxs(inputs, pitch);
    RecentSums recent(partials, count);
    worker.for_each([&](int64_t stretch, int64_t chunk) {
      float* sums = recent.for_item_of(chunk);
      for (int64_t group = 0; group < shape.groups; ++group) {
        const Tile tile(shape, stretch, group);
        const int64_t first = group * outputs;
        read_in_fours(tile.by_step(x, inputs), in, padded);
        const Rows gradient = dys.input(tile.by_channel(dy, outputs));
        float* own = sums + first * padded;
        multiply({gradient.data, gradient.pitch, 1}, {in, padded}, outputs, tile.steps, padded,
                 {own, padded}, own, padded, tile.next(x, inputs));
        for (int64_t o = 0; o < outputs; ++o) {
          const float* row = gradient.data + o * gradient.pitch;
          sums[channels * padded + first + o] +=
              row_sum(tile.steps, [=](auto at) { return at.load(row); });
        }
        if (!dx) continue;
        dxs.output(tile.by_channel(dx, inputs), [&](float* out, int64_t out_pitch) {
          multiply({weight.as() + first * inputs, 1, inputs}, gradient, inputs, outputs, tile.steps,
                   {}, out, out_pitch, tile.next(dy, outputs));
        });
      }
    });
  });
  const float* totals = partials.total();
  copy_rows(totals, padded, dweight.as(), inputs, channels, inputs);
  std::memcpy(dbias.data, totals + channels * padded, channels * sizeof(float));
}

}  // namespace tsfast::TSFAST_ISA
