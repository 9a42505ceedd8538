// Threads and memory, shared by all builds of the kernels.
#pragma once

#include <cstddef>
#include <cstdint>

#include "common/tensor.h"

namespace tsfast {

using RangeFunction = void (*)(int64_t begin, int64_t end, void* context);
using ParallelFor = int32_t (*)(int64_t begin, int64_t end, int64_t grain, RangeFunction, void*);

// Takes torch_parallel_for. Until then, everything runs on the calling thread.
void set_parallel_for(ParallelFor function);

// Calls `function` on disjoint ranges that cover [0, count), and rethrows what it throws.
void run_in_parallel(int64_t count, RangeFunction function, void* context);

// Aligned to a cache line. Throws std::bad_alloc.
void* allocate(int64_t count, size_t element_size, bool zeroed);
void release(void* memory);

// For tests: memory that is not zeroed starts as NaN.
void poison_workspaces(bool enabled);

bool is_amd();

// Whether large outputs should bypass the cache. A test turns it on, whatever the vendor.
bool streaming_pays();
void set_streaming_pays(bool pays);

// Faulting in a large fresh output 4 KB at a time costs several times as much as filling it.
void prefer_huge_pages(const Tensor& output);

}  // namespace tsfast
