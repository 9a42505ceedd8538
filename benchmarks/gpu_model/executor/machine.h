// The state of a running thread block. A register is a row of 32 lanes, so that one instruction of
// a warp is a few vector instructions of the host.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <vector>

#define INLINE inline __attribute__((always_inline))

namespace sass {

using u8 = uint8_t;
using u32 = uint32_t;
using i32 = int32_t;
using u64 = uint64_t;
using i64 = int64_t;

constexpr int kLanes = 32;
constexpr u32 kAll = ~0u;

template <typename To, typename From>
INLINE To same_bits(From from) {
  return __builtin_bit_cast(To, from);
}

template <typename T>
struct alignas(32) Lanes {
  T at[kLanes];
  INLINE T& operator[](int lane) { return at[lane]; }
  INLINE const T& operator[](int lane) const { return at[lane]; }
};

// A predicate is a row too, of all ones or all zeros.
using Row = Lanes<u32>;

template <typename F, typename... T>
INLINE auto each(F function, const Lanes<T>&... inputs) {
  Lanes<decltype(function(inputs[0]...))> result;
#pragma GCC unroll 4  // Unrolled in full, the loop would not be vectorised.
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = function(inputs[lane]...);
  return result;
}

constexpr Row kLaneIds = [] {
  Row row{};
  for (int lane = 0; lane < kLanes; ++lane) row.at[lane] = lane;
  return row;
}();

INLINE u32 truth(bool condition) { return condition ? kAll : 0; }

INLINE u32 ballot(const Row& predicate) {
  u32 bits = 0;
#pragma GCC unroll 4
  for (int lane = 0; lane < kLanes; ++lane) bits |= predicate[lane] & (1u << kLaneIds[lane]);
  return bits;
}

template <typename F>
INLINE void for_lanes(u32 lanes, F function) {
  for (; lanes; lanes &= lanes - 1) function(__builtin_ctz(lanes));
}

// A row holds an 8 x 8 matrix of 16-bit elements, row by row.
INLINE Row transposed_matrix(const Row& matrix) {
  const auto pair = [&](u32 lane) {
    const u32 first = lane % 4 * 8 + lane / 8, shift = lane / 4 % 2 * 16;
    return (matrix[first] >> shift & 0xFFFF) | matrix[first + 4] >> shift << 16;
  };
  return each(pair, kLaneIds);
}

// Where each kind of register starts among a warp's rows.
enum RowIndex {
  kRegisters = 0,
  kPredicates = 256,
  kZeros = 264,
  kDiscarded = 272,
  kUniformRegisters = 280,
  kUniformPredicates = 344,
  kRows = 352,
};

// A buffer in global memory, with a note for each 32-byte sector of how it was used.
struct Buffer {
  u64 start, size;
  std::vector<u8> sectors;
};

struct Traffic {
  i64 global_wavefronts, shared_wavefronts;
};

struct Block {
  u32 index[3], threads[3];
  std::vector<u8> shared, local;
  u32 local_size;  // Of each thread.
  std::vector<Buffer> buffers;
  Traffic traffic;
  std::vector<u64>* sectors;  // Gets the current instruction's, if the block is being traced.
  // Which access last touched each unit of shared memory: lanes that read one unit share a fetch.
  std::vector<u64> last_access;
  u64 accesses;
  // The result of the last barrier that reduced a predicate.
  u32 last_votes;
  bool last_verdict;
};

struct Warp {
  Row rows[kRows];
  Row mask;    // The lanes that take part in the current instruction,
  u32 active;  // and the same as bits.
  u32 first_thread;
  Block* block;

  INLINE void activate(u32 lanes) {
    if (lanes == active) return;
    active = lanes;
    mask = each([=](u32 lane) { return truth(lanes >> lane & 1); }, kLaneIds);
  }
};

using Step = std::function<void(Warp&)>;

struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

}  // namespace sass
