// A borrowed view of a torch tensor. Python has checked it (tsfast/ops) and keeps it alive.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define TSFAST_INLINE __host__ __device__ __forceinline__
#else
// Always inlined, so that no copy built for one instruction set can be linked into another.
#define TSFAST_INLINE inline __attribute__((always_inline))
#endif

namespace tsfast {

enum class DType : int32_t { kFloat32, kBFloat16, kFloat16, kBool, kInt64 };

struct Tensor {
  static constexpr int kMaxDims = 4;

  void* data = nullptr;  // Null stands for Python's None.
  DType dtype = DType::kFloat32;
  int64_t size[kMaxDims] = {1, 1, 1, 1};
  int64_t stride[kMaxDims] = {0, 0, 0, 0};  // In elements.

  TSFAST_INLINE explicit operator bool() const { return data != nullptr; }

  template <typename T = float>
  TSFAST_INLINE T* as() const {
    return static_cast<T*>(data);
  }
};

}  // namespace tsfast
