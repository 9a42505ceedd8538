// Lets pybind11 pass a torch.Tensor, or None, as a tsfast::Tensor.
#pragma once

#include "common/tensor.h"
#include "common/torch_api.h"

namespace tsfast {

inline Tensor view_of(pybind11::handle tensor) {
  const TorchApi& api = torch_api();
  Tensor view;
  const pybind11::object dtype = tensor.attr(api.dtype);
  int index = 0;
  while (index < 5 && !dtype.is(api.dtypes[index])) ++index;
  const pybind11::tuple sizes = call_on(api.size, tensor), strides = call_on(api.stride, tensor);
  if (index == 5 || sizes.size() > Tensor::kMaxDims) {
    throw pybind11::type_error("no kernel takes a tensor of this dtype or rank");
  }
  view.dtype = static_cast<DType>(index);
  int64_t last = PyLong_AsLongLong(call_on(api.storage_offset, tensor).ptr());
  for (size_t dim = 0, dims = sizes.size(); dim < dims; ++dim) {
    view.size[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(sizes.ptr(), dim));
    view.stride[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(strides.ptr(), dim));
    last += (view.size[dim] - 1) * view.stride[dim];
  }
  view.data = PyLong_AsVoidPtr(call_on(api.data_ptr, tensor).ptr());
  const int64_t bytes = PyLong_AsLongLong(call_on(api.nbytes, call_on(api.storage, tensor)).ptr());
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
    auto* tensor_type = reinterpret_cast<PyTypeObject*>(tsfast::torch_api().tensor_type.ptr());
    if (!PyObject_TypeCheck(source.ptr(), tensor_type)) return false;
    value = tsfast::view_of(source);
    return true;
  }
};
