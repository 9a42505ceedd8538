// tsfast._cpu: a submodule of primitives for each instruction set that this CPU has.
#include <pybind11/pybind11.h>

#include "common/caster.h"
#include "common/primitives.h"
#include "cpu/generator.h"
#include "cpu/runtime.h"
#include "cpu/signature.h"

namespace py = pybind11;

#define TSFAST_BIND(name, ...) submodule.def(#name, name, py::call_guard<py::gil_scoped_release>());

// The folders beside this file are compiled once for each instruction set, into its namespace.
#define TSFAST_BUILD(instruction_set)                                 \
  namespace tsfast::instruction_set {                                 \
  TSFAST_CPU_PRIMITIVES(TSFAST_DECLARE)                               \
  void bind(py::module_& module) {                                    \
    py::module_ submodule = module.def_submodule(#instruction_set);   \
    TSFAST_CPU_PRIMITIVES(TSFAST_BIND)                                \
    module.attr("instruction_sets").attr("append")(#instruction_set); \
  }                                                                   \
  }

TSFAST_BUILD(baseline)
#ifdef __x86_64__
TSFAST_BUILD(avx2)
TSFAST_BUILD(avx512)
#endif

PYBIND11_MODULE(_cpu, module) {
  tsfast::torch_api();

  module.attr("instruction_sets") = py::list();
  tsfast::baseline::bind(module);
#ifdef __x86_64__
  // Every CPU with AVX2 and FMA also has F16C, which older compilers cannot ask about.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    tsfast::avx2::bind(module);
  }
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    tsfast::avx512::bind(module);
  }
#endif

  module.def("set_parallel_for", [](uintptr_t address) {
    tsfast::set_parallel_for(reinterpret_cast<tsfast::ParallelFor>(address));
  });
  module.def("is_generator_layout", tsfast::TorchGenerator::is_layout_of);
  module.def("is_amd", tsfast::is_amd);
  module.def("signature", tsfast::Signature::of);
  module.def("poison_workspaces", tsfast::poison_workspaces);
  module.def("streaming_pays", tsfast::streaming_pays);
  module.def("set_streaming_pays", tsfast::set_streaming_pays);
}
