// Scratch memory, and how a kernel divides its work among threads:
//
//   parallel(Split(items, cost of one), [&](const Worker& worker) {
//     ... this thread's scratch memory ...
//     worker.for_each([&](int64_t item, int64_t chunk) { ... });
//   });
//
// A sum over the items goes into PartialSums::of(chunk), so no result depends on the thread count.
#pragma once

#include "cpu/runtime.h"
#include "cpu/simd/simd.h"

namespace tsfast::TSFAST_ISA {

constexpr bool kZeroed = true;

template <typename T = float>
class Buffer {
 public:
  explicit Buffer(int64_t count, bool zeroed = false)
      : data_(static_cast<T*>(allocate(count, sizeof(T), zeroed))) {}
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { release(data_); }

  operator T*() const { return data_; }

 private:
  T* data_;
};

// Items in consecutive chunks. The chunks follow from the shape alone, and each keeps its own
// partial sums, so a reduction adds in the same order however the threads share them out.
struct Split {
  int64_t items, chunks;

  // `cost` is about the elements that an item touches; `partials`, the sums that a chunk keeps.
  Split(int64_t items, int64_t cost, int64_t partials = 1) : items(items) {
    constexpr int64_t kWorthAThread = 1 << 14, kMostChunks = 64, kMostPartials = 1 << 24;
    const int64_t by_work = items / divide_up(kWorthAThread, cost);
    chunks = larger(1, smaller(by_work, smaller(kMostChunks, kMostPartials / partials)));
    // An even count divides evenly between two threads, and more evenly among several.
    if (chunks > 2) chunks -= chunks % 2;
  }
};

// A Split whose chunks each do several times more work than it takes to clear and add their sums.
inline Split summing_split(int64_t items, int64_t cost, int64_t partials) {
  return Split(items, larger(1, cost / divide_up(partials, 1024)), partials);
}

// One thread's chunks: its own in order, then those that slower threads have not started, from the
// last one back. Cores differ in speed, by design or because they are shared.
struct Worker {
  const Split& split;
  int64_t begin, end;
  uint64_t& taken;  // A bit for each chunk that some thread has started.

  template <typename Body>
  TSFAST_INLINE void for_each(Body body) const {
    for (int64_t turn = 0; turn < split.chunks; ++turn) {
      int64_t chunk = turn < end - begin ? begin + turn : end - 1 - turn;
      if (chunk < 0) chunk += split.chunks;
      const uint64_t bit = uint64_t{1} << chunk;
      if (__atomic_load_n(&taken, __ATOMIC_RELAXED) & bit) continue;
      if (__atomic_fetch_or(&taken, bit, __ATOMIC_RELAXED) & bit) continue;
      const int64_t stop = split.items * (chunk + 1) / split.chunks;
      for (int64_t item = split.items * chunk / split.chunks; item < stop; ++item) {
        body(item, chunk);
      }
    }
  }
};

// Calls body(worker) once on each thread.
template <typename Body>
void parallel(const Split& split, Body body) {
  alignas(64) uint64_t taken = 0;
  auto run = [&](int64_t begin, int64_t end) { body(Worker{split, begin, end, taken}); };
  run_in_parallel(
      split.chunks,
      [](int64_t begin, int64_t end, void* context) {
        (*static_cast<decltype(run)*>(context))(begin, end);
      },
      &run);
}

// `count` accumulators for each chunk, starting at 0.
template <typename T>
class PartialSums {
 public:
  PartialSums(const Split& split, int64_t count)
      : chunks_(split.chunks),
        count_(count),
        pitch_(round_up(count, 16)),  // Threads must not share a cache line.
        values_(chunks_ * pitch_, kZeroed) {}

  T* of(int64_t chunk) const { return values_ + chunk * pitch_; }

  // Adds the chunks up, by pairs, into the first one's accumulators. Call it once.
  const T* total() const {
    for (int64_t gap = 1; gap < chunks_; gap *= 2) {
      for (int64_t chunk = 0; chunk + gap < chunks_; chunk += 2 * gap) {
        add(of(chunk), of(chunk + gap));
      }
    }
    return of(0);
  }

 private:
  template <typename U>
  void add(U* to, const U* from) const {
    for (int64_t i = 0; i < count_; ++i) to[i] += from[i];
  }
  void add(float* to, const float* from) const {
    for (int64_t i = 0; i < count_; i += kLanes) store(to + i, load(to + i) + load(from + i));
  }

  int64_t chunks_, count_, pitch_;
  Buffer<T> values_;
};

// One thread's sums over its latest few items, which then join their chunk's. Added one by one to
// a float32 total, thousands of like terms would all round the same way.
class RecentSums {
 public:
  // `count` is a multiple of kLanes.
  RecentSums(const PartialSums<float>& partials, int64_t count)
      : partials_(partials),
        count_(count),
        recent_(count, kZeroed),
        compensation_(count, kZeroed) {}
  ~RecentSums() { flush(); }

  // Where to add one more item of `chunk`.
  float* for_item_of(int64_t chunk) {
    if (chunk != chunk_ || items_ == kMostItems) flush();
    if (chunk != chunk_) std::memset(compensation_, 0, count_ * sizeof(float));
    chunk_ = chunk;
    ++items_;
    return recent_;
  }

 private:
  static constexpr int kMostItems = 16;

  void flush() {
    if (items_ == 0) return;
    float* total = partials_.of(chunk_);
    for (int64_t i = 0; i < count_; i += kLanes) {
      add_compensated(total + i, compensation_ + i, load(recent_ + i));
      store(recent_ + i, Vec{});
    }
    items_ = 0;
  }

  const PartialSums<float>& partials_;
  int64_t count_, chunk_ = -1;
  int items_ = 0;
  Buffer<float> recent_, compensation_;
};

}  // namespace tsfast::TSFAST_ISA
