// Lets pybind11 pass a torch.Tensor, or None, as a tsfast::Tensor. It reads the tensor through its
// Python attributes, so nothing links against torch.
#pragma once

#include <pybind11/pybind11.h>

#include "common/tensor.h"

namespace tsfast {

struct TorchNames {
  pybind11::object torch = pybind11::module_::import("torch");
  pybind11::object tensor_type = torch.attr("Tensor");
  pybind11::object data_ptr = tensor_type.attr("data_ptr");
  pybind11::object size = tensor_type.attr("size");
  pybind11::object stride = tensor_type.attr("stride");
  pybind11::object storage_offset = tensor_type.attr("storage_offset");
  pybind11::object storage = tensor_type.attr("untyped_storage");
  pybind11::object nbytes = torch.attr("UntypedStorage").attr("nbytes");
  pybind11::str dtype{"dtype"};
  // In the order of DType.
  pybind11::object dtypes[5] = {torch.attr("float32"), torch.attr("bfloat16"),
                                torch.attr("float16"), torch.attr("bool"), torch.attr("int64")};
};

// Call once while the module loads. Never freed: the interpreter may be gone by then.
inline const TorchNames& torch_names() {
  static const TorchNames* names = new TorchNames;
  return *names;
}

inline Tensor view_of(pybind11::handle tensor) {
  const TorchNames& names = torch_names();
  Tensor view;
  const pybind11::object dtype = tensor.attr(names.dtype);
  int index = 0;
  while (index < 5 && !dtype.is(names.dtypes[index])) ++index;
  const pybind11::tuple sizes = names.size(tensor), strides = names.stride(tensor);
  if (index == 5 || sizes.size() > Tensor::kMaxDims) {
    throw pybind11::type_error("no kernel takes a tensor of this dtype or rank");
  }
  view.dtype = static_cast<DType>(index);
  int64_t last = PyLong_AsLongLong(names.storage_offset(tensor).ptr());
  for (size_t dim = 0; dim < sizes.size(); ++dim) {
    view.size[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(sizes.ptr(), dim));
    view.stride[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(strides.ptr(), dim));
    last += (view.size[dim] - 1) * view.stride[dim];
  }
  view.data = PyLong_AsVoidPtr(names.data_ptr(tensor).ptr());
  const int64_t bytes = PyLong_AsLongLong(names.nbytes(names.storage(tensor)).ptr());
  if (PyErr_Occurred()) throw pybind11::error_already_set();
  constexpr int kElementBytes[] = {4, 2, 2, 1, 8};
  if (!view.data || (last + 1) * kElementBytes[index] > bytes) {
    throw pybind11::value_error("a tensor has no memory: its storage was freed or shrunk");
  }
  return view;
}

}  // namespace tsfast

template <>
struct pybind11::detail::type_caster<tsfast::Tensor> {
  PYBIND11_TYPE_CASTER(tsfast::Tensor, const_name("torch.Tensor | None"));

  bool load(handle source, bool) {
    if (source.is_none()) return true;
    if (!pybind11::isinstance(source, tsfast::torch_names().tensor_type)) return false;
    value = tsfast::view_of(source);
    return true;
  }
};
