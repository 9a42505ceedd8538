// tsfast._cuda. Each primitive takes a stream, an allocator and a TF32 flag before its arguments.
#include <pybind11/pybind11.h>

#include <utility>

#include "common/caster.h"
#include "cuda/call.h"

namespace py = pybind11;

namespace tsfast::gpu {
namespace {

class CallScope {
 public:
  explicit CallScope(const Call& call) : outer_(std::exchange(current_call, &call)) {}
  ~CallScope() { current_call = outer_; }

 private:
  const Call* outer_;
};

template <typename... Args>
auto with_call(void (*primitive)(Args...)) {
  return
      [primitive](uintptr_t stream, const py::function& allocate, bool allows_tf32, Args... args) {
        // Freed while kernels may still run: torch reuses the memory only later in this stream.
        py::list workspaces;
        const Call call{reinterpret_cast<void*>(stream), allows_tf32, [&](int64_t count) {
                          const py::gil_scoped_acquire gil;
                          const py::object tensor = allocate(count);
                          workspaces.append(tensor);
                          return view_of(tensor).as();
                        }};
        const CallScope scope(call);
        const py::gil_scoped_release released;  // A launch waits when the GPU's queue is full.
        primitive(args...);
      };
}

}  // namespace
}  // namespace tsfast::gpu

PYBIND11_MODULE(_cuda, module) {
  using namespace tsfast::gpu;
  tsfast::torch_api();
  py::register_local_exception<Unusable>(module, "Unusable", PyExc_RuntimeError);
#define TSFAST_BIND(name, ...) module.def(#name, with_call(name));
  TSFAST_CUDA_PRIMITIVES(TSFAST_BIND)
}
