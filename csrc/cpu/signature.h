// All that an argument check can see of a call, as bytes. Python keys its caches with them: to
// gather the same facts there takes as long as a small kernel.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>

#include "common/torch_api.h"

namespace tsfast {

class Signature {
 public:
  // None if there is anything but plain tensors with memory, numbers, strings, dtypes, None and
  // tuples of them.
  static pybind11::object of(pybind11::handle arguments) {
    Signature signature;
    try {
      if (!signature.add(arguments)) return pybind11::none();
    } catch (const pybind11::error_already_set& error) {
      if (!error.matches(PyExc_RuntimeError) && !error.matches(PyExc_BufferError)) throw;
      return pybind11::none();  // DLPack cannot describe a nested tensor, or a wrapper.
    }
    return pybind11::bytes(signature.bytes_, signature.length_);
  }

 private:
  enum Kind : char { kSingleton, kInteger, kReal, kText, kTuple, kTensor };

  bool add(pybind11::handle value) {
    const TorchApi& api = torch_api();
    PyObject* object = value.ptr();
    const pybind11::handle type = reinterpret_cast<PyObject*>(Py_TYPE(object));
    if (type.is(api.tensor_type) || type.is(api.parameter_type)) return add_tensor(value);
    if (value.is_none() || PyBool_Check(object) || type.is(api.dtype_type)) {
      return append(kSingleton, object);
    }
    if (PyFloat_CheckExact(object)) return append(kReal, PyFloat_AS_DOUBLE(object));
    if (PyLong_CheckExact(object)) {
      int overflow;
      return append(kInteger, PyLong_AsLongLongAndOverflow(object, &overflow)) && !overflow;
    }
    if (PyUnicode_CheckExact(object) && PyUnicode_IS_ASCII(object)) {
      const Py_ssize_t length = PyUnicode_GET_LENGTH(object);
      return append(kText, length) && append_bytes(PyUnicode_DATA(object), length);
    }
    return PyTuple_CheckExact(object) && add_tuple(value);
  }

  bool add_tuple(pybind11::handle tuple) {
    const Py_ssize_t count = PyTuple_GET_SIZE(tuple.ptr());
    bool added = append(kTuple, count);
    for (Py_ssize_t i = 0; added && i < count; ++i) added = add(PyTuple_GET_ITEM(tuple.ptr(), i));
    return added;
  }

  bool add_tensor(pybind11::handle tensor) {
    const TorchApi& api = torch_api();
    if (call_on(api.is_neg, tensor).ptr() == Py_True) return false;
    const bool requires_grad = tensor.attr(api.requires_grad).ptr() == Py_True;
    const DLTensor layout = api.layout_of(tensor);
    const size_t extent = layout.dims * sizeof(int64_t);
    // Triton compiles a kernel for each alignment.
    const int32_t alignment = reinterpret_cast<uintptr_t>(layout.data) % 16;
    const std::array<int32_t, 7> facts = {layout.device_type, layout.device_index, layout.dims,
                                          layout.kind,        layout.bits,         requires_grad,
                                          alignment};
    return append(kTensor, facts) && append_bytes(layout.size, extent) &&
           append_bytes(layout.stride, extent) && api.has_memory(tensor, layout);
  }

  template <typename T>
  bool append(Kind kind, T value) {
    return append_bytes(&kind, 1) && append_bytes(&value, sizeof value);
  }

  // Running out of room also bounds the recursion.
  bool append_bytes(const void* bytes, size_t count) {
    if (count > sizeof bytes_ - length_) return false;
    std::memcpy(bytes_ + length_, bytes, count);
    length_ += count;
    return true;
  }

  char bytes_[8192];
  size_t length_ = 0;
};

}  // namespace tsfast
