// The mask that torch's `bernoulli_` draws from its Mersenne Twister, many words at a time. An
// element takes two words, and is kept if their low 53 bits, as a fraction, are under `keep`.
#include <cmath>

#include "cpu/common/activation.h"
#include "cpu/generator.h"
#include "cpu/simd/shuffle.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kWords = TorchGenerator::kWords;
constexpr int kPiece = 1024;  // The elements that are drawn at a time.

// Never take a reference to one: Clang then assumes a vector's full alignment again.
using UnalignedBits __attribute__((aligned(1))) = Bits;
TSFAST_INLINE Bits load_words(const uint32_t* from) {
  return *reinterpret_cast<const UnalignedBits*>(from);
}
TSFAST_INLINE void store_words(uint32_t* to, Bits value) {
  *reinterpret_cast<UnalignedBits*>(to) = value;
}

// Continues the sequence for `count` words past its first kWords. A word depends on none of the 226
// before it, so a vector of them can be made at once.
void twist(uint32_t* words, int64_t count) {
  for (uint32_t* at = words; at < words + count; at += kLanes) {
    const Bits first = load_words(at), second = load_words(at + 1);
    const Bits joined = (first & 0x80000000u) | (second & 0x7FFFFFFFu);
    const Bits is_odd = (Bits)((Ints)(second << 31) >> 31);
    store_words(at + kWords, load_words(at + 397) ^ (joined >> 1) ^ (is_odd & 0x9908B0DFu));
  }
}

template <typename Words>
TSFAST_INLINE Words temper(Words y) {
  y ^= y >> 11;
  y ^= (y << 7) & 0x9D2C5680u;
  y ^= (y << 15) & 0xEFC60000u;
  return y ^ (y >> 18);
}

struct Evens {
  static constexpr int source(int i) { return 2 * i; }
};

// A bit for each of 64 pairs of words. The first of a pair decides, but for once in two million.
TSFAST_INLINE uint64_t kept_of_64(uint32_t* pairs, uint64_t limit) {
  constexpr uint32_t kHighBits = (1 << 21) - 1;
  const int32_t high_limit = limit >> 32;
  uint64_t kept = 0;
  Ints ties{};
  TSFAST_UNROLL for (int i = 0; i < 64; i += kLanes) {
    const Vec a = (Vec)load_words(pairs + 2 * i), b = (Vec)load_words(pairs + 2 * i + kLanes);
    const Ints high = (Ints)(temper((Bits)shuffle<Evens>(a, b)) & kHighBits);
    kept |= uint64_t{bits_of(high < high_limit)} << i;
    ties |= high == high_limit;
  }
  for (int i = 0; bits_of(ties) && i < 64; ++i) {
    const uint64_t high = temper(pairs[2 * i]) & kHighBits;
    kept |= uint64_t{(high << 32 | temper(pairs[2 * i + 1])) < limit} << i;
  }
  return kept;
}

}  // namespace

void draw_stock_mask(uintptr_t generator_address, int64_t count, double keep, Out mask) {
  auto& generator = *reinterpret_cast<TorchGenerator*>(generator_address);
  const uint64_t limit = std::ceil(keep * 0x1p53);
  // The last 64 elements may read past the words that were made, and those bits are never used.
  alignas(64) uint32_t words[2 * (kWords + kPiece + 64)] = {};
  const std::lock_guard<std::mutex> lock(generator.mutex);
  std::memcpy(words, generator.words, sizeof generator.words);
  int64_t spent = kWords + 1 - generator.left;
  for (int64_t first = 0; first < count; first += kPiece) {
    const int64_t length = smaller(kPiece, count - first), end = spent + 2 * length;
    const int64_t made = (end - 1) / kWords * kWords;  // torch makes kWords at a time.
    twist(words, made);
    for (int64_t i = 0; i < length; i += 64) {
      mask.as<uint64_t>()[(first + i) / 64] = kept_of_64(words + spent + 2 * i, limit);
    }
    std::memmove(words, words + made, sizeof generator.words);
    spent = end - made;
  }
  std::memcpy(generator.words, words, sizeof generator.words);
  generator.left = kWords + 1 - spent, generator.next = spent;
}

// [matrices, rows, columns] to [matrices, columns, rows], in blocks of 32 by 32 bits.
void transpose_mask(In mask, int64_t matrices, int64_t rows, int64_t columns, Out transposed) {
  const Dropout source(mask, 0);
  std::memset(transposed.data, 0, transposed.size[0] * sizeof(uint64_t));
  for (int64_t start = 0; start < matrices * rows * columns; start += rows * columns) {
    for (int64_t column = 0; column < columns; column += 32) {
      for (int64_t row = 0; row < rows; row += 32) {
        uint32_t block[32] = {};
        for (int64_t i = 0; i < smaller(32, rows - row); ++i) {
          block[i] = source.mask_from(start + (row + i) * columns + column);
        }
        for (int j = 0; j < smaller(32, columns - column); ++j) {
          uint64_t bits = 0, word;
          TSFAST_UNROLL for (int i = 0; i < 32; i += kLanes) {
            bits |= bits_of((Ints)(load_words(block + i) << (31 - j)) < 0) << i;
          }
          const int64_t position = start + (column + j) * rows + row;
          uint8_t* const at = transposed.as<uint8_t>() + position / 8;
          std::memcpy(&word, at, sizeof word);
          word |= bits << position % 8;
          std::memcpy(at, &word, sizeof word);
        }
      }
    }
  }
}

}  // namespace tsfast::TSFAST_ISA
