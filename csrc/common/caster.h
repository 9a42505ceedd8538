// Lets pybind11 pass a torch.Tensor, or None, as a tsfast::Tensor.
#pragma once

#include "common/tensor.h"
#include "common/torch_api.h"

namespace tsfast {

inline DType dtype_of(const DLTensor& layout) {
  const auto is = [&](DLTensor::Kind kind, int bits) {
    return layout.kind == kind && layout.bits == bits && layout.dims <= Tensor::kMaxDims;
  };
  if (is(DLTensor::kFloat, 32)) return DType::kFloat32;
  if (is(DLTensor::kBFloat, 16)) return DType::kBFloat16;
  if (is(DLTensor::kFloat, 16)) return DType::kFloat16;
  if (is(DLTensor::kBool, 8)) return DType::kBool;
  if (is(DLTensor::kInt, 64)) return DType::kInt64;
  throw pybind11::type_error("no kernel takes a tensor of this dtype or rank");
}

inline Tensor view_of(pybind11::handle tensor) {
  const TorchApi& api = torch_api();
  const DLTensor layout = api.layout_of(tensor);
  Tensor view;
  view.data = layout.data, view.dtype = dtype_of(layout);
  for (int dim = 0; dim < layout.dims; ++dim) {
    view.size[dim] = layout.size[dim], view.stride[dim] = layout.stride[dim];
  }
  // The storage's size is slow to ask for, and was checked with the call's signature.
  if (!api.has_address(tensor, layout)) {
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
