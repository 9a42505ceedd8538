// What the embedding's kernels share. The tokens of all series form one axis, so short series fill
// a tile as well as long ones. Four neighbouring threads share each token, a quarter each.
#pragma once

#include "common/dropout.h"
#include "cuda/common/product.cuh"

namespace tsfast::gpu {

constexpr int kTileTokens = 64, kTileWidth = 64, kQuarters = kThreads / kTileTokens;
using TokenTile = Tile<kTileTokens, kTileWidth>;

TSFAST_DEVICE int tile_row() { return thread_id() / kQuarters; }
TSFAST_DEVICE int quarter() { return thread_id() % kQuarters; }

// A thread has two segments of its token's row in a TokenTile.
constexpr int kOwnSegments = kTileWidth / kQuarters / kSegment;
TSFAST_DEVICE int tile_column(int segment) { return (segment * kQuarters + quarter()) * kSegment; }

// Unsigned indices take half the instructions.
struct Token {
  unsigned sample, variable, patch;
  bool exists;

  // This token's row of `[B, C, A, D]`.
  TSFAST_DEVICE char* in(const Rows& tokens) const { return tokens.row(sample, variable, patch); }
};

struct Geometry {
  int64_t samples, variables, length, patches, tokens;
  int patch_len, width, stride, first, last_step;

  Geometry(In x, In weight, In output, int64_t stride, int64_t first)
      : samples(x.size[0]),
        variables(x.size[2]),
        length(x.size[1]),
        patches(output.size[2]),
        tokens(samples * variables * patches),
        patch_len(weight.size[1]),
        width(weight.size[0]),
        stride(stride),
        first(first),
        last_step(min64(length - 1, INT32_MAX)) {
    require_int_sizes(weight, "d_model and patch_len");
    require_int_sizes(output, "the batch, the variables and the patches");
  }

  TSFAST_INLINE Token token(int64_t index) const {
    const int64_t series = index / patches, sample = series / variables;
    return {unsigned(sample), unsigned(series - sample * variables),
            unsigned(index - series * patches), index < tokens};
  }

  // token(i + j) from token(i) and token(j), by carries instead of divisions.
  TSFAST_DEVICE Token advance(const Token& from, const Token& by) const {
    Token to{from.sample + by.sample, from.variable + by.variable, from.patch + by.patch, {}};
    if (to.patch >= unsigned(patches)) to.patch -= patches, ++to.variable;
    if (to.variable >= unsigned(variables)) to.variable -= variables, ++to.sample;
    to.exists = to.sample < unsigned(samples);
    return to;
  }

  TSFAST_DEVICE int64_t series(const Token& token) const {
    return token.sample * variables + token.variable;
  }
};

// The series, normalised if there are centers.
class Source {
 public:
  Source(In x, In mask, In center, In stdev, In weight, In bias)
      : x_(x, x.dtype == DType::kFloat32 ? 4 : 2),
        mask_(mask, 1),
        is_float32_(x.dtype == DType::kFloat32),
        is_bfloat16_(x.dtype == DType::kBFloat16),
        centers_(center.as()),
        stdevs_(stdev.as()),
        weight_(weight.as()),
        bias_(bias.as()) {}

  // Four steps of a token's patch, from its step `p` on. 0 past the patch, or the last token.
  TSFAST_DEVICE Floats<4> four(const Geometry& shape, const Token& token, int p) const {
    const int count = shape.patch_len - p;
    if (!token.exists || count <= 0) return {};
    const unsigned start = shape.first + token.patch * shape.stride + p;
    const auto times = each<unsigned>([&](int i) {
      const int t = start + i;  // It may wrap only past the patch's end.
      const int inside = t < shape.last_step ? t : shape.last_step;
      return inside < 0 ? 0 : inside;
    });
    const char* series = x_.of(token);
    Floats<4> steps;
    if (is_float32_) {
      steps = floats<4>([&](int i) { return x_.at<float>(series, times[i]); });
    } else {
      const auto bits = each<uint16_t>([&](int i) { return x_.at<uint16_t>(series, times[i]); });
      steps = floats<4>([&](int i) { return widen(bits[i], DType::kBFloat16); });
      if (!is_bfloat16_) {
        keep_branch();
        steps = floats<4>([&](int i) { return widen(bits[i], DType::kFloat16); });
      }
    }
    if (centers_) {
      const int64_t index = shape.series(token);
      const float center = centers_[index], shift = value_or(bias_, token.variable, 0);
      const float scale = value_or(weight_, token.variable, 1) / stdevs_[index];
      steps = floats<4>([&](int i) {
        const bool counts = !mask_.data || mask_.at<uint8_t>(mask_.of(token), times[i]);
        return counts ? (steps[i] - center) * scale + shift : shift;
      });
    }
    if (count >= 4) return steps;
    keep_branch();
    return floats<4>([&](int i) { return i < count ? steps[i] : 0; });
  }

 private:
  // `[B, L, C]`, with its strides in bytes.
  struct ByteView {
    const char* data;
    int64_t sample, step, variable;

    ByteView(In tensor, int bytes)
        : data(tensor.as<char>()),
          sample(tensor.stride[0] * bytes),
          step(tensor.stride[1] * bytes),
          variable(tensor.stride[2] * bytes) {}

    TSFAST_DEVICE const char* of(const Token& token) const {
      return data + token.sample * sample + token.variable * variable;
    }
    template <typename T>
    TSFAST_DEVICE T at(const char* series, unsigned time) const {
      return *reinterpret_cast<const T*>(series + time * step);
    }
  };

  ByteView x_, mask_;
  int is_float32_, is_bfloat16_;
  const float *centers_, *stdevs_, *weight_, *bias_;
};

// Which elements of one token are kept: DropoutStream::draw against the threshold, in fewer steps.
class TokenMask {
 public:
  TokenMask() = default;
  TSFAST_DEVICE TokenMask(const DropoutStream& stream, uint32_t first_element, int32_t threshold)
      : start_(first_element * kGolden + stream.offset),
        scramble_(stream.scramble ^ stream.scramble >> 16),
        threshold_(static_cast<uint32_t>(threshold) << 8) {}

  // Multiplies elements `d` on by `kept` or by 0.
  TSFAST_DEVICE Segment apply(const Segment& values, int d, float kept) const {
    const uint32_t first = start_ + d * kGolden;
    return floats(
        [&](int i) { return keeps(first + i * kGolden) ? values[i] * kept : values[i] * 0; });
  }

 private:
  static constexpr uint32_t kGolden = 0x9E3779B9;

  // The hash's first xor-shift is linear, so the scramble's is precomputed. Its last changes only
  // the low 16 bits, which matter only if the high 16 equal the threshold's, so it uses those.
  TSFAST_DEVICE bool keeps(uint32_t h) const {
    h = (h ^ h >> 16 ^ scramble_) * 0x7FEB352Du;
    h = (h ^ h >> 15) * 0x846CA68Bu;
    return (h ^ threshold_ >> 16) >= threshold_;
  }

  uint32_t start_, scramble_, threshold_;
};

struct Dropout {
  const int64_t* seed;
  DropoutRate rate;  // At a rate of 1 the mask keeps everything, and the scale is 0.

  Dropout(In seed, double rate) : seed(seed.as<int64_t>()), rate(seed ? rate : 0) {}

  TSFAST_DEVICE explicit operator bool() const { return seed != nullptr; }

  TSFAST_DEVICE TokenMask mask(const Geometry& shape, int64_t series, int64_t patch) const {
    if (!seed) return {};
    return {DropoutStream(*seed, series), static_cast<uint32_t>(patch * shape.width),
            rate.threshold};
  }
  TSFAST_DEVICE TokenMask mask(const Geometry& shape, const Token& token) const {
    return mask(shape, shape.series(token), token.patch);
  }
};

}  // namespace tsfast::gpu
