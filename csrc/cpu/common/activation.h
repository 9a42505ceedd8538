// An activation followed by dropout, on arrays of any length.
#pragma once

#include "common/dropout.h"
#include "common/primitives.h"
#include "cpu/simd/unrolled.h"

namespace tsfast::TSFAST_ISA {

// Which elements are kept, by their positions. `draws` is a seed, which is hashed with a position
// in the `series`, or else a mask with a bit for each element of the tensor and a spare word.
class Dropout {
 public:
  Dropout(In draws, double rate, int64_t series = 0)
      : mask_(is_mask(draws) ? draws.as<uint8_t>() : nullptr),
        stream_(draws ? *draws.as<int64_t>() : 0, series),
        rate_(rate) {}

  static bool is_mask(In draws) { return draws.size[0] > 1; }

  explicit operator bool() const { return mask_ || rate_.threshold > 0; }
  bool has_mask() const { return mask_; }

  // The mask from this position on, the first element in the lowest bit.
  TSFAST_INLINE uint32_t mask_from(int64_t position) const {
    uint64_t word;
    std::memcpy(&word, mask_ + (position >> 3), sizeof word);
    return word >> (position & 7);
  }

  // These give 0 or the scale. A product with it keeps a dropped NaN, as PyTorch does.
  TSFAST_INLINE Vec factors_where(Bits bits, Bits wanted) const {
    return only_where((bits & wanted) == wanted, splat(rate_.scale));
  }
  TSFAST_INLINE Vec hashed_factors(Bits positions) const {
    return only_where((Ints)stream_.draw(positions) > rate_.threshold - 1, splat(rate_.scale));
  }
  TSFAST_INLINE Vec factors_from(int64_t position) const {
    if (mask_) return factors_where(mask_from(position) + Bits{}, 1 << (Bits)lane_numbers());
    return hashed_factors((Bits)lane_numbers() + static_cast<uint32_t>(position));
  }

 private:
  const uint8_t* mask_;
  DropoutStream stream_;
  DropoutRate rate_;
};

// One for each thread. An output may be one of the inputs. `position` is that of the first element.
class Activation {
 public:
  enum Kind { kIdentity, kRelu, kGelu };

  explicit Activation(int64_t kind, In draws = {}, double rate = 0)
      : kind_(static_cast<Kind>(kind)), dropout_(draws, rate) {}

  // Whether it changes anything.
  explicit operator bool() const { return kind_ != kIdentity || dropout_; }

  // y = residual + dropout(activation(x)). `residual` may be null.
  void forward(const float* x, const float* residual, float* y, int64_t count,
               int64_t position = 0);

  // Also recomputes forward into `y`. If that is null, the identity needs no `x`.
  void backward(const float* x, const float* dy, float* dx, float* y, int64_t count,
                int64_t position = 0);

 private:
  static constexpr int64_t kPiece = 512;

  Kind kind_;
  Dropout dropout_;
  alignas(64) float values_[kPiece], slopes_[kPiece];  // Of the GELU.
};

}  // namespace tsfast::TSFAST_ISA
