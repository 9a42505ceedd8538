// torch's thread pool, and the allocator.
#include "cpu/runtime.h"

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <new>
#include <stdexcept>

namespace tsfast {
namespace {

std::atomic<ParallelFor> torch_parallel_for{nullptr};
std::atomic<bool> poisoning{false};

// Streaming stores speed RevIN up on an EPYC, and slow it by a tenth on a Xeon.
std::atomic<bool> streaming{is_amd()};

// An exception must not unwind through torch's C interface.
struct GuardedCall {
  RangeFunction function;
  void* context;
  std::atomic<bool> failed{false};
  std::exception_ptr first_error = nullptr;

  static void run(int64_t begin, int64_t end, void* self) {
    auto& call = *static_cast<GuardedCall*>(self);
    try {
      call.function(begin, end, call.context);
    } catch (...) {
      if (!call.failed.exchange(true)) call.first_error = std::current_exception();
    }
  }
};

}  // namespace

void set_parallel_for(ParallelFor function) { torch_parallel_for = function; }

void run_in_parallel(int64_t count, RangeFunction function, void* context) {
  const ParallelFor parallel_for = torch_parallel_for;
  if (count == 1 || !parallel_for) return function(0, count, context);
  GuardedCall call{function, context};
  const int32_t status = parallel_for(0, count, 1, GuardedCall::run, &call);
  if (call.first_error) std::rethrow_exception(call.first_error);
  if (status != 0) throw std::runtime_error("torch's thread pool failed to run a tsfast kernel");
}

void* allocate(int64_t count, size_t element_size, bool zeroed) {
  size_t bytes;
  void* memory = nullptr;
  if (__builtin_mul_overflow(count, element_size, &bytes)) throw std::bad_alloc();
  if (bytes == 0) return nullptr;
  if (posix_memalign(&memory, 64, bytes) != 0) throw std::bad_alloc();
  if (zeroed || poisoning) std::memset(memory, zeroed ? 0 : 0xFF, bytes);
  return memory;
}

void release(void* memory) { std::free(memory); }

void poison_workspaces(bool enabled) { poisoning = enabled; }

bool is_amd() {
#ifdef __x86_64__
  __builtin_cpu_init();
  return __builtin_cpu_is("amd");
#else
  return false;
#endif
}

bool streaming_pays() { return streaming; }

void set_streaming_pays(bool pays) { streaming = pays; }

void prefer_huge_pages([[maybe_unused]] const Tensor& output) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = 2 << 20;
  if (!output || output.dtype == DType::kBool) return;
  uintptr_t bytes = output.dtype == DType::kFloat32 ? 4 : 2;
  for (int64_t size : output.size) bytes *= size;
  if (bytes < 2 * kHugePage) return;
  const auto address = reinterpret_cast<uintptr_t>(output.data);
  const uintptr_t begin = (address + kHugePage - 1) & ~(kHugePage - 1);
  const uintptr_t end = (address + bytes) & ~(kHugePage - 1);
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // Only a hint.
#endif
}

}  // namespace tsfast
