// Reads torch tensors through Python and DLPack's C interface, so that nothing links against torch.
#pragma once

#include <pybind11/pybind11.h>

#include <cstdint>

namespace tsfast {

// DLPack's DLTensor. Its sizes and strides are the tensor's own, and change with it.
struct DLTensor {
  enum Kind : uint8_t { kInt = 0, kFloat = 2, kBFloat = 4, kBool = 6 };

  char* data;
  int32_t device_type, device_index, dims;
  uint8_t kind, bits;
  uint16_t lanes;
  const int64_t *size, *stride;
  uint64_t byte_offset;
};

// The start of DLPackExchangeAPI, in major version 1.
struct DLPackExchange {
  uint32_t major, minor;
  const DLPackExchange* older;
  void* owning_functions[3];
  int (*describe)(PyObject* tensor, DLTensor* layout);
};

// function(argument), without the tuple that pybind11 would build.
inline pybind11::object call_on(pybind11::handle function, pybind11::handle argument) {
  PyObject* result = PyObject_CallOneArg(function.ptr(), argument.ptr());
  if (!result) throw pybind11::error_already_set();
  return pybind11::reinterpret_steal<pybind11::object>(result);
}

struct TorchApi {
  pybind11::object torch = pybind11::module_::import("torch");
  pybind11::object tensor_type = torch.attr("Tensor");
  pybind11::object parameter_type = torch.attr("nn").attr("Parameter");
  pybind11::object storage_offset = tensor_type.attr("storage_offset");
  pybind11::object storage = tensor_type.attr("untyped_storage");
  pybind11::object is_neg = tensor_type.attr("is_neg");
  pybind11::object nbytes = torch.attr("UntypedStorage").attr("nbytes");
  pybind11::object dtype_type = torch.attr("dtype");
  pybind11::object requires_grad =
      pybind11::reinterpret_steal<pybind11::object>(PyUnicode_InternFromString("requires_grad"));
  const DLPackExchange* exchange = find_exchange();

  DLTensor layout_of(pybind11::handle tensor) const {
    DLTensor layout;
    if (exchange->describe(tensor.ptr(), &layout)) throw pybind11::error_already_set();
    layout.data += layout.byte_offset;
    return layout;
  }

  // A freed storage has none, nor has a lazy tensor of zeros.
  bool has_address(pybind11::handle tensor, const DLTensor& layout) const {
    return has_address(layout, integer(call_on(storage_offset, tensor)));
  }

  // A storage that was resized, as sharded training does, leaves its tensors dangling.
  bool has_memory(pybind11::handle tensor, const DLTensor& layout) const {
    const int64_t first = integer(call_on(storage_offset, tensor));
    int64_t last = first;
    for (int dim = 0; dim < layout.dims; ++dim) last += (layout.size[dim] - 1) * layout.stride[dim];
    const int64_t bytes = integer(call_on(nbytes, call_on(storage, tensor)));
    return has_address(layout, first) && (last + 1) * (layout.bits / 8) <= bytes;
  }

 private:
  static bool has_address(const DLTensor& layout, int64_t offset) {
    return reinterpret_cast<intptr_t>(layout.data) != offset * (layout.bits / 8);
  }

  static int64_t integer(pybind11::handle value) {
    const int64_t number = PyLong_AsLongLong(value.ptr());
    if (number == -1 && PyErr_Occurred()) throw pybind11::error_already_set();
    return number;
  }

  const DLPackExchange* find_exchange() const {
    const pybind11::capsule capsule = tensor_type.attr("__dlpack_c_exchange_api__");
    const DLPackExchange* found = capsule.get_pointer<DLPackExchange>();
    while (found && found->major != 1) found = found->older;
    if (!found || !found->describe) throw pybind11::import_error("this torch lacks DLPack 1");
    return found;
  }
};

// Call once while the module loads. Never freed: the interpreter may be gone by then.
inline const TorchApi& torch_api() {
  static const TorchApi* api = new TorchApi;
  return *api;
}

}  // namespace tsfast
