// The layout of torch's CPU generator, at::CPUGeneratorImpl, as far as its Mersenne Twister.
//
// Reading its state and setting it again would lose what another thread drew in between. Only its
// own lock rules that out, and torch has no public way to that.
#pragma once

#include <cstdint>
#include <cstring>
#include <mutex>

namespace tsfast {

struct TorchGenerator {
  static constexpr int kWords = 624;

  void* virtual_table;
  uint64_t references;
  std::mutex mutex;
  int8_t device_type, device_index;
  uint64_t dispatch_keys;
  void* python_object;
  uint64_t seed;
  int32_t left;  // One more than the words that are not spent.
  bool is_seeded;
  uint32_t next;
  uint32_t words[kWords];

  // Whether this torch has that layout, judged by a new generator that was just given this seed.
  static bool is_layout_of(uintptr_t address, uint32_t seed) {
    const auto& given = *reinterpret_cast<const TorchGenerator*>(address);
    const std::mutex unlocked{};
    return std::memcmp(&given.mutex, &unlocked, sizeof unlocked) == 0 && given.device_type == 0 &&
           given.device_index == -1 && given.seed == seed && given.left == 1 && given.next == 0 &&
           given.words[0] == seed;
  }
};

}  // namespace tsfast
