// What the bindings and the kernels' host code share. It needs no CUDA header.
#pragma once

#include <functional>
#include <stdexcept>

#include "common/primitives.h"

namespace tsfast::gpu {

// Where one call of a primitive launches its kernels, and where it gets its workspaces.
struct Call {
  void* stream;
  bool allows_tf32;  // Whether torch would let the layer that this call replaces use TF32.
  std::function<float*(int64_t count)> allocate;
};

inline thread_local const Call* current_call = nullptr;

// Uninitialised device memory for the kernels of the current call.
template <typename T = float>
T* workspace(int64_t count) {
  static_assert(sizeof(T) % sizeof(float) == 0);
  return reinterpret_cast<T*>(current_call->allocate(count * (sizeof(T) / sizeof(float))));
}

// No kernel of this build can run with this GPU and driver.
struct Unusable : std::runtime_error {
  using std::runtime_error::runtime_error;
};

TSFAST_CUDA_PRIMITIVES(TSFAST_DECLARE)

}  // namespace tsfast::gpu
