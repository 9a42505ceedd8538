// Shares the series of a `[B, L, C]` tensor among threads, so that neighbouring threads touch
// neighbouring memory whether time or the variables lie innermost.
//
// A team of threads takes `columns` series side by side. The `ranks` threads of a column take its
// steps in turn, so each has a cursor: a pointer that advances by a constant stride.
#pragma once

#include <type_traits>

#include "cuda/common/reduce.cuh"

namespace tsfast::gpu {

// A tensor with its strides in bytes. `jump` leads from one of a thread's steps to its next.
struct Strided {
  char* data;
  DType dtype;
  int64_t sample, step, variable, jump;

  TSFAST_INLINE explicit operator bool() const { return data != nullptr; }
};

struct SeriesLayout {
  int64_t count, variables, length;
  int columns, team;  // Powers of two.
  int per_team;       // With few variables a team takes one sample, which is one stretch of memory.

  // A thread takes enough steps to amortise its reductions, unless that would leave the GPU idle.
  explicit SeriesLayout(In x) : SeriesLayout(x, 1, 8) {
    constexpr int64_t kMaxSteps = 24, kMinSteps = 4, kThreadsToFillAGpu = 1 << 16;
    if (x.stride[1] != 1 && variables > 1) columns = columns_for(variables), team = kLanes;
    per_team = min64(columns, variables);
    while (team < kThreads) {
      const bool is_idle = ceil_div(count, per_team) * team < kThreadsToFillAGpu;
      if (length <= ranks() * (is_idle ? kMinSteps : kMaxSteps)) break;
      team *= 2;
    }
  }

  SeriesLayout(In x, int columns, int team)
      : count(x.size[0] * x.size[2]),
        variables(x.size[2]),
        length(x.size[1]),
        columns(columns),
        team(team),
        per_team(columns) {}

  TSFAST_INLINE int ranks() const { return team >> log2_of(columns); }
  int64_t blocks() const { return ceil_div(count, per_team * (kThreads / team)); }

  Strided strided(In tensor) const {
    const int size = tensor.dtype == DType::kFloat32 ? 4 : tensor.dtype == DType::kBool ? 1 : 2;
    const int64_t sample = tensor.stride[0] * size, step = tensor.stride[1] * size;
    return {tensor.as<char>(), tensor.dtype, sample, step, tensor.stride[2] * size, step * ranks()};
  }

  TSFAST_INLINE static int log2_of(int power) {
#ifdef __CUDA_ARCH__
    return __ffs(power) - 1;
#else
    return __builtin_ctz(power);
#endif
  }
};

// One thread's elements of a tensor. Each call takes the next four, of which `count` exist.
class Cursor {
 public:
  TSFAST_DEVICE Cursor(const Strided& tensor, int64_t offset)
      : tensor_(tensor), at_(tensor.data + offset) {}

  TSFAST_DEVICE Quad load(int count) {
    if (tensor_.dtype == DType::kFloat32) return take<float>(count);
    const Four<uint16_t> bits = take<uint16_t>(count);
    if (tensor_.dtype == DType::kFloat16) {
      return each([&](int i) { return widen(bits[i], DType::kFloat16); });
    }
    return each([&](int i) { return widen(bits[i], DType::kBFloat16); });
  }

  TSFAST_DEVICE void store(int count, const Quad& values) {
    if (tensor_.dtype == DType::kFloat32) {
      put(count, values);
    } else if (tensor_.dtype == DType::kFloat16) {
      put(count, each<uint16_t>([&](int i) { return narrow(values[i], DType::kFloat16); }));
    } else {
      put(count, each<uint16_t>([&](int i) { return narrow(values[i], DType::kBFloat16); }));
    }
  }

  // Which elements are in bounds and, if there is a mask, set in it.
  template <bool kMasked>
  TSFAST_DEVICE Four<bool> valid(int count) {
    if constexpr (kMasked) {
      const Flags flags = take<uint8_t>(count);
      return each<bool>([&](int i) { return flags[i]; });
    } else {
      return each<bool>([&](int i) { return i < count; });
    }
  }

  template <typename T>
  TSFAST_DEVICE Four<T> take(int count) {
    Four<T> items{};
#pragma unroll
    for (int i = 0; i < 4; ++i, at_ += tensor_.jump) {
      if (i < count) items[i] = *reinterpret_cast<const T*>(at_);
    }
    return items;
  }

  template <typename T>
  TSFAST_DEVICE void put(int count, const Four<T>& items) {
#pragma unroll
    for (int i = 0; i < 4; ++i, at_ += tensor_.jump) {
      if (i < count) *reinterpret_cast<T*>(at_) = items[i];
    }
  }

 private:
  const Strided& tensor_;
  char* at_;
};

// Calls body(std::true_type) if there is a mask, and else body(std::false_type).
template <typename Body>
void with_mask(In mask, Body body) {
  mask ? body(std::true_type{}) : body(std::false_type{});
}

// Shared memory for one call of `Series::total`.
template <typename T>
struct TeamReduction {
  T of_thread[kThreads];
};

// One thread's part of one series. A thread without a series has no steps, but joins reductions.
class Series {
 public:
  int64_t index, sample, variable;
  int column, rank;
  bool is_leader;  // True in one thread of each series.

  TSFAST_DEVICE Series(const SeriesLayout& layout, int64_t block) : layout_(layout) {
    const int team_bits = layout.log2_of(layout.team), column_bits = layout.log2_of(layout.columns);
    column = thread_id() & (layout.columns - 1);
    rank = (thread_id() & (layout.team - 1)) >> column_bits;
    const int64_t team = block * (kThreads >> team_bits) + (thread_id() >> team_bits);
    const int64_t wanted = team * layout.per_team + column;
    const bool exists = column < layout.per_team && wanted < layout.count;
    index = exists ? wanted : 0;
    sample = index / layout.variables;
    variable = index - sample * layout.variables;
    steps_ = exists ? (layout.length - rank + layout.ranks() - 1) >> (team_bits - column_bits) : 0;
    is_leader = exists && rank == 0;
  }

  TSFAST_DEVICE int64_t offset(const Strided& tensor, int64_t in_sample, int64_t step) const {
    return in_sample * tensor.sample + variable * tensor.variable + step * tensor.step;
  }
  TSFAST_DEVICE Cursor cursor(const Strided& tensor) const {
    return {tensor, offset(tensor, sample, rank)};
  }

  // The step of element `i` of the four that are visited with `first`.
  TSFAST_DEVICE int64_t step(int64_t first, int i) const {
    return rank + (first + i) * layout_.ranks();
  }

  // Calls visit(first, count) for each four of this thread's steps.
  template <typename Visit>
  TSFAST_DEVICE void for_each(Visit visit) const {
    int64_t first = 0;
#pragma unroll 1
    for (; first + 4 <= steps_; first += 4) visit(first, 4);
    if (first < steps_) visit(first, static_cast<int>(steps_) & 3);
  }

  // Gives each thread the total over its series. The whole block must call it.
  template <typename T>
  TSFAST_DEVICE T total(T value, TeamReduction<T>& shared) const {
    const int team = layout_.team;
    value = reduce_lanes(value, layout_.columns, team < kLanes ? team : kLanes);
    if (team <= kLanes) return value;
    shared.of_thread[thread_id()] = value;
    __syncthreads();
    const T* first = shared.of_thread + (thread_id() & -team) + lane_id();
    value = *first;
#pragma unroll 1
    for (int thread = kLanes; thread < team; thread += kLanes) value = value + first[thread];
    return value;
  }

 private:
  const SeriesLayout& layout_;
  int64_t steps_;
};

}  // namespace tsfast::gpu
