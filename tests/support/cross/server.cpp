// Runs the C++ kernels for replay.py, where Python cannot load them: under an emulator, for one.
//
// A request is a primitive's name, then its arguments. The reply is each tensor's memory again.
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <tuple>
#include <type_traits>
#include <vector>

#include "common/primitives.h"
#include "cpu/runtime.h"

namespace tsfast::baseline {
TSFAST_CPU_PRIMITIVES(TSFAST_DECLARE)
}

namespace {

using tsfast::Tensor;
using Memory = std::vector<std::vector<char>>;

void receive(void* to, size_t bytes) {
  if (std::fread(to, 1, bytes, stdin) != bytes) std::exit(std::feof(stdin) ? 0 : 1);
}

template <typename T>
T receive() {
  T value;
  receive(&value, sizeof value);
  return value;
}

template <typename T>
T argument(Memory& memory) {
  if constexpr (std::is_same_v<T, Tensor>) {
    Tensor tensor;
    const auto bytes = receive<int64_t>();
    if (bytes == 0) return tensor;
    tensor.dtype = static_cast<tsfast::DType>(receive<int64_t>());
    receive(tensor.size, sizeof tensor.size);
    receive(tensor.stride, sizeof tensor.stride);
    tensor.data = memory.emplace_back(bytes).data();
    receive(tensor.data, bytes);
    return tensor;
  } else if constexpr (std::is_floating_point_v<T>) {
    return receive<double>();
  } else {
    return receive<int64_t>();
  }
}

template <typename... Arguments>
void serve(void (*primitive)(Arguments...)) {
  Memory memory;
  // Braces, because they are evaluated from left to right.
  std::apply(primitive, std::tuple{argument<std::decay_t<Arguments>>(memory)...});
  for (const auto& bytes : memory) std::fwrite(bytes.data(), 1, bytes.size(), stdout);
  std::fflush(stdout);
}

int32_t on_two_threads(int64_t begin, int64_t end, int64_t, tsfast::RangeFunction function,
                       void* context) {
  const int64_t middle = begin + (end - begin) / 2;
  std::thread other(function, begin, middle, context);
  function(middle, end, context);
  other.join();
  return 0;
}

}  // namespace

int main() {
  tsfast::poison_workspaces(true);
  tsfast::set_parallel_for(on_two_threads);
  while (true) {
    std::string wanted(receive<int64_t>(), ' ');
    receive(wanted.data(), wanted.size());
#define TSFAST_SERVE(name, ...) \
  if (wanted == #name) serve(tsfast::baseline::name);
    TSFAST_CPU_PRIMITIVES(TSFAST_SERVE)
  }
}
