// Kernels that break the rules on purpose, to test the emulation itself. Each probe returns the
// launch's error, or null.
#include <cuda_runtime.h>

#include "cuda/common/launch.cuh"
#include "cuda/common/ptx.cuh"

#define PROBE extern "C" __attribute__((visibility("default"))) const char*

namespace {

struct Oversized {
  char bytes[4097];
};

__global__ void idle() {}
__global__ void take(Oversized) {}

__global__ void leave_before_barrier() {
  if (threadIdx.x < 32) __syncthreads();
}

__global__ void split_between_barriers() {
  if (threadIdx.x < 32) {
    __syncthreads();
  } else {
    __syncthreads();
  }
}

__global__ void leave_before_shuffle() {
  if (threadIdx.x % 2) __shfl_xor_sync(0xFFFFFFFF, 0, 1);
}

__global__ void copy_shared(float* out, int index) {
  *out = reinterpret_cast<float*>(tsfast::gpu::shared_memory)[index];
}

struct Lane {
  float c[4], a[4], b[2];
};

__global__ void multiply(Lane* lanes) {
  Lane& own = lanes[threadIdx.x];
  tsfast::gpu::ptx::mma(own.c, own.a, own.b);
}

template <typename Kernel, typename... Arguments>
const char* attempt(cudaLaunchConfig_t config, Kernel kernel, Arguments... arguments) {
  const cudaError_t status = cudaLaunchKernelEx(&config, kernel, arguments...);
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

const cudaLaunchConfig_t kTwoWarps{1, 64, 4 * sizeof(float), nullptr};

}  // namespace

PROBE probe_shape(unsigned grid_x, unsigned grid_y, unsigned threads, unsigned shared_bytes) {
  return attempt({{grid_x, grid_y}, threads, shared_bytes, nullptr}, idle);
}
PROBE probe_parameters() { return attempt(kTwoWarps, take, Oversized{}); }
PROBE probe_leave_before_barrier() { return attempt(kTwoWarps, leave_before_barrier); }
PROBE probe_split_between_barriers() { return attempt(kTwoWarps, split_between_barriers); }
PROBE probe_leave_before_shuffle() { return attempt(kTwoWarps, leave_before_shuffle); }
PROBE probe_copy_shared(float* out, int index) {
  return attempt(kTwoWarps, copy_shared, out, index);
}
PROBE probe_multiply(Lane* lanes) { return attempt({1, 32, 0, nullptr}, multiply, lanes); }
