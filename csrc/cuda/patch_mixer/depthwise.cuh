// The depthwise convolution: u[w] = bias + the sum over offsets of tap(offset) * x[w + offset].
//
// The near taps, up to nine, slide in registers over a segment and four elements on each side. A
// longer kernel's far taps load their own segments.
#pragma once

#include "cuda/patch_mixer/tiling.cuh"

namespace tsfast::gpu {

constexpr int kHalo = 4, kNearTaps = 2 * kHalo + 1;

// A segment and its neighbours, indexed from -kHalo.
struct Window {
  Floats<kHalo> before;
  Segment own;
  Floats<kHalo> after;

  TSFAST_DEVICE Segment shifted(int by) const {
    return floats([&](int i) {
      const int at = i + by;
      return at < 0 ? before[at + kHalo] : at < kSegment ? own[at] : after[at - kSegment];
    });
  }
};

// Near taps are numbered by their offsets 0, 1, -1, 2, -2 and so on. K taps are the first K.
TSFAST_INLINE int near_offset(int tap) { return tap % 2 ? (tap + 1) / 2 : -tap / 2; }

// One channel's near taps and bias.
struct Taps {
  Floats<kNearTaps> near;
  float bias;
};

struct Depthwise {
  Rows x;
  const float *weight, *bias;
  int taps, channels;
  bool has_far;

  Depthwise(In x, In weight, In bias)
      : x(x, 3),
        weight(weight.as()),
        bias(bias.as()),
        taps(weight.size[2]),
        channels(x.size[1]),
        has_far(taps > kNearTaps) {
    require_int_sizes(weight, "the mixer's channels and kernel size");
  }

  template <typename Fact>
  TSFAST_INLINE void common_case(Fact fact) {
    fact(x);
    fact(has_far, false);
  }

  // Where a tap lies in the weight, and in its gradient.
  TSFAST_DEVICE int64_t index(int channel, int offset) const {
    return int64_t{channel} * taps + (taps - 1) / 2 + offset;
  }

  TSFAST_DEVICE Taps taps_of(int channel) const {
    if (channel >= channels) return {};
    const float* centre = weight + index(channel, 0);
    return {floats<kNearTaps>([&](int tap) { return tap < taps ? centre[near_offset(tap)] : 0; }),
            bias[channel]};
  }

  // Calls visit(tap, offset). An absent tap cannot count as 0, since that would spread a NaN.
  template <typename Visit>
  TSFAST_DEVICE void for_each_near(Visit visit) const {
#pragma unroll
    for (int tap = 0; tap < kNearTaps; ++tap) {
      if (tap > 0 && tap >= taps) break;
      visit(tap, near_offset(tap));
    }
  }

  // sum[w] += tap(offset) * values[w + kSign * offset]. A sign of -1 gives the transpose.
  template <int kSign>
  TSFAST_DEVICE Segment add_near(Segment sum, const Taps& own, const Window& values) const {
    for_each_near([&](int tap, int offset) {
      const Segment shifted = values.shifted(kSign * offset);
      sum = floats([&](int i) { return fmaf(own.near[tap], shifted[i], sum[i]); });
    });
    return sum;
  }

  TSFAST_DEVICE bool is_far(int offset) const {
    return offset < 0 ? offset < -kHalo && offset >= -((taps - 1) / 2)
                      : offset > kHalo && offset <= taps / 2;
  }

  // The greatest multiple of kSegment that is at most every tap's offset, and every negated one.
  TSFAST_INLINE int first_shift() const { return -((taps / 2 + kSegment - 1) & -kSegment); }

  // The segment `shift` columns on, with zeros outside the row.
  TSFAST_DEVICE static Segment beside(const Rows& rows, const Coords& at, int shift) {
    return rows.load(rows.ahead(at.in(rows), shift), at.column + shift < 0 ? 0 : at.count - shift);
  }

  // The segment that starts `by` elements into `here`.
  TSFAST_DEVICE static Segment between(const Segment& here, const Segment& next, int by) {
    return floats(
        [&](int i) { return i + by < kSegment ? here[i + by] : next[i + by - kSegment]; });
  }

  // As add_near, from memory.
  template <int kSign>
  TSFAST_DEVICE Segment add_far(Segment sum, const Rows& rows, const Coords& at) const {
    Segment here{};
#pragma unroll 1
    for (int shift = first_shift() - kSegment; shift <= taps / 2; shift += kSegment) {
      const Segment next = beside(rows, at, shift + kSegment);
      repeat<kSegment>([&](int by) {
        const int offset = kSign * (shift + by);
        if (!is_far(offset)) return;
        const float tap = weight[index(at.channel, offset)];
        const Segment shifted = between(here, next, by);
        sum = floats([&](int i) { return fmaf(tap, shifted[i], sum[i]); });
      });
      here = next;
    }
    return sum;
  }

  struct Result {
    Window x;
    Segment u;
  };

  // `at` lies inside the tensor.
  TSFAST_DEVICE Result operator()(const Coords& at, const Taps& own) const {
    Segment u = floats([&](int) { return own.bias; });
    if (has_far) u = add_far<1>(u, x, at);
    char* ptr = at.in(x);
    const int left = (taps - 1) / 2, right = taps / 2, rest = at.count - kSegment;
    const auto before = x.fetch<kHalo>(x.ahead(ptr, -kHalo), at.column ? kHalo : 0, kHalo - left);
    const auto middle = x.fetch(ptr, at.count);
    const auto after = x.fetch<kHalo>(x.ahead(ptr, kSegment), rest < right ? rest : right);
    const Window window{x.widen(before), x.widen(middle), x.widen(after)};
    return {window, add_near<1>(u, own, window)};
  }
};

}  // namespace tsfast::gpu
