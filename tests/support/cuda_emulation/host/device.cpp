// Runs a launch on the calling thread, a block at a time, with a fiber for each of its threads.
//
// The order is the worst that CUDA allows: a thread runs until it must wait, and a warp until the
// block must. So a missing barrier changes the result. Odd blocks go in the opposite order.
#include <mutex>
#include <string>

#include "cuda_runtime.h"
#include "fiber.h"

constexpr size_t kMostSharedBytes = 48 << 10, kMostParameterBytes = 4096;
constexpr int kMostThreads = 1024, kLanes = 32;

namespace tsfast::gpu {
alignas(16) unsigned char shared_memory[kMostSharedBytes];
}

// The tests reach it through ctypes: see `Controls` in __init__.py.
struct Controls {
  const char* removed_barrier;
  int64_t reversed, forced_status, launches, device, lacks_tf32, products;
  void* last_stream;
};
__attribute__((visibility("default"))) Controls emulation_controls;

namespace emulation {
namespace {

enum class State { kAwaitsWarp, kAwaitsBlock, kFinished };

struct Thread {
  Fiber fiber;
  State state;
  const char* site;
  void* operands;
  void (*together)(void* const* lanes);
};

struct Fault {
  std::string message;
};

std::mutex one_launch_at_a_time;
thread_local std::string last_error;
Thread threads[kMostThreads];
int started_threads = 0;
unsigned exchanged[kLanes];  // A warp reads them before any other runs.
const std::function<void()>* kernel;

void wait(State state, const char* site, void (*together)(void* const*) = nullptr) {
  Thread& self = threads[threadIdx.x];
  self.together = together;
  self.state = state;
  self.site = site;
  self.fiber.suspend();
}

void serve_blocks() {
  threads[threadIdx.x].fiber.entered();
  for (;;) {
    (*kernel)();
    wait(State::kFinished, "the kernel's end");
  }
}

void require_together(const Thread& a, const Thread& b) {
  if (a.state == b.state && (a.site == b.site || !strcmp(a.site, b.site))) return;
  throw Fault{std::string("threads diverge: some are at ") + a.site + ", others at " + b.site};
}

// Until all its lanes have finished, or wait for the block.
void run_warp(int first, bool reversed) {
  Thread* lanes = threads + first;
  for (;;) {
    for (int turn = 0; turn < kLanes; ++turn) {
      threadIdx.x = first + (reversed ? kLanes - 1 - turn : turn);
      threads[threadIdx.x].fiber.resume();
    }
    void* operands[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      require_together(lanes[0], lanes[lane]);
      operands[lane] = lanes[lane].operands;
    }
    if (lanes[0].together) lanes[0].together(operands);
    emulation_controls.products += lanes[0].together == multiply;
    if (lanes[0].state != State::kAwaitsWarp) return;
  }
}

void run_block(int size, size_t shared_bytes, bool reversed) {
  memset(tsfast::gpu::shared_memory, 0xFF, shared_bytes);  // As floats, NaN.
  do {
    for (int first = 0; first < size; first += kLanes) {
      run_warp(reversed ? size - kLanes - first : first, reversed);
    }
    for (int first = 0; first < size; first += kLanes) require_together(threads[0], threads[first]);
  } while (threads[0].state != State::kFinished);
}

void run_grid(const cudaLaunchConfig_t& config) {
  const int size = config.blockDim.x;
  for (; started_threads < size; ++started_threads) {
    threads[started_threads].fiber.restart(serve_blocks, started_threads);
  }
  const size_t bytes = config.dynamicSmemBytes;
  ASAN_UNPOISON_MEMORY_REGION(tsfast::gpu::shared_memory, bytes);
  ASAN_POISON_MEMORY_REGION(tsfast::gpu::shared_memory + bytes, kMostSharedBytes - bytes);
  const bool reversed = emulation_controls.reversed;
  for (unsigned turn = 0; turn < config.gridDim.x; ++turn) {
    blockIdx.x = reversed ? config.gridDim.x - 1 - turn : turn;
    run_block(size, bytes, reversed != blockIdx.x % 2);
  }
}

// The limits that hold on every GPU from sm_75 on, then those of this emulation.
const char* broken_limit(const cudaLaunchConfig_t& config, size_t parameter_bytes) {
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (!grid.x || !grid.y || !grid.z || !block.x) return "an empty grid or block";
  if (grid.x > 0x7FFFFFFF || grid.y > 65535 || grid.z > 65535) return "too large a grid";
  if (block.x > kMostThreads) return "too many threads in a block";
  if (config.dynamicSmemBytes > kMostSharedBytes) return "too much shared memory";
  if (parameter_bytes > kMostParameterBytes) return "too many bytes of parameters";
  if (grid.y * grid.z * block.y * block.z != 1) return "only axis 0 is emulated";
  if (block.x % kLanes) return "only whole warps are emulated";
  return nullptr;
}

bool is_removed(const char* site) {
  return emulation_controls.removed_barrier && !strcmp(site, emulation_controls.removed_barrier);
}

cudaError_t fail(cudaError_t status, const std::string& message) {
  last_error = message;
  return status;
}

}  // namespace

cudaError_t launch(const cudaLaunchConfig_t& config, size_t parameter_bytes,
                   const std::function<void()>& thread) {
  const std::lock_guard lock(one_launch_at_a_time);
  ++emulation_controls.launches;
  emulation_controls.last_stream = config.stream;
  if (const int64_t status = emulation_controls.forced_status) {
    return fail(static_cast<cudaError_t>(status), "error " + std::to_string(status));
  }
  if (const char* limit = broken_limit(config, parameter_bytes)) {
    return fail(cudaErrorInvalidConfiguration, limit);
  }
  kernel = &thread;
  try {
    run_grid(config);
  } catch (const Fault& fault) {
    started_threads = 0;  // They are stuck in the kernel.
    return fail(cudaErrorLaunchFailure, fault.message);
  }
  return cudaSuccess;
}

void block_barrier(const char* site) {
  if (!is_removed(site)) wait(State::kAwaitsBlock, site);
}

void warp_barrier(const char* site) {
  if (!is_removed(site)) wait(State::kAwaitsWarp, site);
}

void meet(const char* site, void* operands, void (*together)(void* const*)) {
  threads[threadIdx.x].operands = operands;
  wait(State::kAwaitsWarp, site, together);
}

bool has_tf32() { return !emulation_controls.lacks_tf32; }

const unsigned* exchange(const char* site, unsigned mask, unsigned word) {
  if (mask != 0xFFFFFFFF) __builtin_trap();  // Only whole warps are emulated.
  meet(site, &word, [](void* const* words) {
    for (int lane = 0; lane < kLanes; ++lane)
      exchanged[lane] = *static_cast<unsigned*>(words[lane]);
  });
  return exchanged;
}

}  // namespace emulation

const char* cudaGetErrorString(cudaError_t) { return emulation::last_error.c_str(); }

cudaError_t cudaGetDevice(int* device) {
  *device = emulation_controls.device;
  return cudaSuccess;
}

// Device 0 is tiny, so that a block takes several rounds even of a test's work. The rest are A100s.
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int device) {
  *value = device == 0 ? 2 : 108;
  return cudaSuccess;
}
