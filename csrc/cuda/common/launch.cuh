// How every kernel is launched.
//
// A kernel is a struct of its arguments, with a type `Shared` that lays out its shared memory and
// a device function `run(Shared&, int64_t block)`. All blocks have kThreads threads.
//
// In a persistent kernel, `splits` blocks share a sum as in split-K, each in a grid-stride loop.
// A round is one iteration of that loop.
#pragma once

#include <cuda_runtime.h>

#include <atomic>
#include <string>
#include <type_traits>

#include "cuda/call.h"

#define TSFAST_DEVICE __device__ __forceinline__

namespace tsfast::gpu {

constexpr int kThreads = 256, kLanes = 32, kWarps = kThreads / kLanes;
constexpr unsigned kAllLanes = 0xFFFFFFFF;

struct Nothing {};

TSFAST_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
TSFAST_INLINE int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }
TSFAST_INLINE int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }

TSFAST_DEVICE int thread_id() { return threadIdx.x % kThreads; }  // % tells nvcc the range.
TSFAST_DEVICE int lane_id() { return threadIdx.x % kLanes; }
TSFAST_DEVICE int warp_id() { return threadIdx.x / kLanes; }

inline void check_launch(cudaError_t status) {
  if (status == cudaSuccess) return;
  const std::string message = cudaGetErrorString(status);
  switch (status) {
    case cudaErrorNoKernelImageForDevice:
    case cudaErrorInvalidDeviceFunction:
    case cudaErrorInvalidPtx:
    case cudaErrorJitCompilerNotFound:
    case cudaErrorJitCompilationDisabled:
      throw Unusable(message + "; reinstall tsfast with this GPU in TORCH_CUDA_ARCH_LIST");
    case cudaErrorInsufficientDriver:
    case cudaErrorCallRequiresNewerDriver:
    case cudaErrorUnsupportedPtxVersion:
      throw Unusable(message +
                     "; update the NVIDIA driver, or reinstall tsfast with an older nvcc");
    default:
      throw std::runtime_error("a tsfast CUDA kernel did not launch: " + message);
  }
}

// The current device's count. A persistent kernel takes as many blocks as are resident at once, so
// that it has no tail wave and few partial sums.
inline int multiprocessors() {
  constexpr int kCachedDevices = 64;
  static std::atomic<int> known[kCachedDevices];
  int device;
  check_launch(cudaGetDevice(&device));
  int count = device < kCachedDevices ? known[device].load() : 0;
  if (count) return count;
  check_launch(cudaDeviceGetAttribute(&count, cudaDevAttrMultiProcessorCount, device));
  if (device < kCachedDevices) known[device] = count;
  return count;
}

// The fewest blocks that get through `items` in as few rounds as `max_blocks` would.
inline int64_t count_splits(int64_t items, int64_t max_blocks) {
  return ceil_div(items, ceil_div(items, max64(max_blocks, 1)));
}

extern __shared__ __align__(16) unsigned char shared_memory[];

// The blocks that must fit on a multiprocessor at once, which a kernel may give as `kResident`.
// 0 leaves the registers to the compiler.
template <typename Kernel, typename = void>
constexpr int kResidentBlocks = 0;
template <typename Kernel>
constexpr int kResidentBlocks<Kernel, std::void_t<decltype(Kernel::kResident)>> = Kernel::kResident;

template <typename Kernel>
__global__ void __launch_bounds__(kThreads, kResidentBlocks<Kernel>)
    enter(const Kernel kernel, int64_t first_block) {
  kernel.run(*reinterpret_cast<typename Kernel::Shared*>(shared_memory), first_block + blockIdx.x);
}

// Blocks lie on grid axis 0, the only one that goes past 65,535.
template <typename Kernel>
void launch(int64_t blocks, const Kernel& kernel) {
  constexpr int64_t kLargestGrid = 0x7FFFFFFF;
  static_assert(sizeof(typename Kernel::Shared) <= 48 * 1024, "more needs a per-device opt-in");
  cudaLaunchConfig_t config{};
  config.blockDim = dim3(kThreads);
  config.dynamicSmemBytes = sizeof(typename Kernel::Shared);
  config.stream = static_cast<cudaStream_t>(current_call->stream);
  for (int64_t first = 0; first < blocks; first += kLargestGrid) {
    config.gridDim = dim3(static_cast<unsigned>(min64(blocks - first, kLargestGrid)));
    check_launch(cudaLaunchKernelEx(&config, enter<Kernel>, kernel, first));
  }
}

}  // namespace tsfast::gpu
