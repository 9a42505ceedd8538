// Stands in for CUDA's header, so that csrc/cuda compiles as host C++. It has only what those
// sources use. device.cpp runs the launches.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __launch_bounds__(threads, blocks)

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};

inline dim3 threadIdx, blockIdx;

template <typename T>
struct alignas(4 * sizeof(T)) Vector4 {
  T x, y, z, w;
};

using float4 = Vector4<float>;
using uint4 = Vector4<uint32_t>;
using ushort4 = Vector4<uint16_t>;
using uchar4 = Vector4<uint8_t>;

template <typename T>
void __stwb(T* address, T value) {
  *address = value;
}

enum cudaError_t {
  cudaSuccess = 0,
  cudaErrorInvalidConfiguration = 9,
  cudaErrorInsufficientDriver = 35,
  cudaErrorCallRequiresNewerDriver = 36,
  cudaErrorInvalidDeviceFunction = 98,
  cudaErrorNoKernelImageForDevice = 209,
  cudaErrorInvalidPtx = 218,
  cudaErrorJitCompilerNotFound = 221,
  cudaErrorUnsupportedPtxVersion = 222,
  cudaErrorJitCompilationDisabled = 223,
  cudaErrorLaunchFailure = 719,
};

using cudaStream_t = struct CUstream_st*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount = 16 };

const char* cudaGetErrorString(cudaError_t status);
cudaError_t cudaGetDevice(int* device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);

namespace emulation {

cudaError_t launch(const cudaLaunchConfig_t& config, size_t parameter_bytes,
                   const std::function<void()>& thread);

// `site` is the caller's file and line. All threads that meet must come from the same one.
void block_barrier(const char* site);
void warp_barrier(const char* site);

// Waits for the whole warp, and gives the word of each lane.
const unsigned* exchange(const char* site, unsigned mask, unsigned word);

// Waits for the whole warp, for which `together` is called once, with each lane's `operands`.
void meet(const char* site, void* operands, void (*together)(void* const* lanes));

struct Fragments {
  float* c;
  const float *a, *b;
};

bool has_tf32();
void multiply(void* const* lanes);  // Of Fragments.

inline unsigned shuffle(const char* site, unsigned mask, unsigned word, unsigned source) {
  return exchange(site, mask, word)[source % 32];
}

inline unsigned ballot(const char* site, unsigned mask, bool vote) {
  const unsigned* votes = exchange(site, mask, vote);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= votes[lane] << lane;
  return bits;
}

inline unsigned lane_before(unsigned distance) {
  const unsigned lane = threadIdx.x % 32;
  return lane < distance ? lane : lane - distance;
}

template <typename To, typename From>
To same_bits(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

}  // namespace emulation

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  return emulation::launch(*config, (sizeof(Parameters) + ... + 0), [&] { kernel(arguments...); });
}

#define EMULATION_TEXT(line) #line
#define EMULATION_LINE(line) EMULATION_TEXT(line)
#define EMULATION_SITE __FILE__ ":" EMULATION_LINE(__LINE__)

#define __syncthreads() emulation::block_barrier(EMULATION_SITE)
#define __syncwarp() emulation::warp_barrier(EMULATION_SITE)
#define __ballot_sync(mask, vote) emulation::ballot(EMULATION_SITE, mask, vote)
#define __shfl_sync(mask, word, lane) emulation::shuffle(EMULATION_SITE, mask, word, lane)
#define __shfl_xor_sync(mask, word, bits) __shfl_sync(mask, word, threadIdx.x ^ (bits))
#define __shfl_up_sync(mask, word, distance) \
  __shfl_sync(mask, word, emulation::lane_before(distance))

// One thread runs at a time.
inline unsigned atomicAdd(unsigned* address, unsigned value) { return (*address += value) - value; }

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline float __fdividef(float a, float b) { return a * (1 / b); }
inline float rsqrtf(float value) { return 1 / sqrtf(value); }
inline float __uint_as_float(unsigned bits) { return emulation::same_bits<float>(bits); }
inline unsigned __float_as_uint(float value) { return emulation::same_bits<unsigned>(value); }
