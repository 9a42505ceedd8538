// A stack of its own for each emulated thread, on x86-64. swapcontext would make a system call at
// every switch.
#pragma once

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include <cstddef>
#include <new>

// Saves the registers that a callee must keep, leaves the stack pointer in *from, and resumes `to`.
extern "C" void emulation_switch(void** from, void* to);
asm(R"(
  .pushsection .text
emulation_switch:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
  .popsection
)");

namespace emulation {

class Fiber {
 public:
  // The next `resume` calls `entry`, which must call `entered` first, and must never return.
  void restart(void (*entry)(), int index) {
    if (!stack_) stack_ = map_stack();
    ASAN_UNPOISON_MEMORY_REGION(stack_, kStackBytes);
    // Staggered, or the tops of all stacks would compete for the same few cache sets.
    void** top = reinterpret_cast<void**>(stack_ + kStackBytes - index % 64 * 320);
    *--top = nullptr;
    *--top = reinterpret_cast<void*>(entry);
    pointer_ = top - kSavedRegisters;
  }

  void resume() {
    void* token = announce(stack_, kStackBytes);
    emulation_switch(&caller_, pointer_);
    arrive(token, nullptr, nullptr);
  }

  void entered() { arrive(nullptr, &caller_stack_, &caller_bytes_); }

  void suspend() {
    void* token = announce(caller_stack_, caller_bytes_);
    emulation_switch(&pointer_, caller_);
    arrive(token, &caller_stack_, &caller_bytes_);
  }

 private:
  static constexpr size_t kStackBytes = 128 << 10, kGuardBytes = 4096, kSavedRegisters = 6;

  static char* map_stack() {
    void* pages = mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (pages == MAP_FAILED) throw std::bad_alloc();
    mprotect(pages, kGuardBytes, PROT_NONE);
    return static_cast<char*>(pages) + kGuardBytes;
  }

  // AddressSanitizer must be told of each change of stack.
#ifdef EMULATION_SANITIZED
  static void* announce(const void* stack, size_t bytes) {
    void* token;
    __sanitizer_start_switch_fiber(&token, stack, bytes);
    return token;
  }
  static void arrive(void* token, const void** left_stack, size_t* left_bytes) {
    __sanitizer_finish_switch_fiber(token, left_stack, left_bytes);
  }
#else
  static void* announce(const void*, size_t) { return nullptr; }
  static void arrive(void*, const void**, size_t*) {}
#endif

  char* stack_ = nullptr;
  void *pointer_ = nullptr, *caller_ = nullptr;
  const void* caller_stack_ = nullptr;
  size_t caller_bytes_ = 0;
};

}  // namespace emulation
