// All that an argument check can see of a call, as bytes. Python keys its caches with them: to
// gather the same facts there takes as long as a small kernel.
#pragma once

#include <cstdint>
#include <cstring>

#include "common/torch_api.h"

namespace tsfast {

class Signature {
 public:
  // None if there is anything but plain tensors, numbers, strings, dtypes, None and tuples of them.
  static pybind11::object of(pybind11::handle arguments) {
    Signature signature;
    try {
      if (!signature.add(arguments)) return pybind11::none();
    } catch (const pybind11::error_already_set& error) {
      if (!error.matches(PyExc_RuntimeError)) throw;
      return pybind11::none();  // A nested tensor has no sizes.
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
      return put(kSingleton, object);
    }
    if (PyFloat_CheckExact(object)) return put(kReal, PyFloat_AS_DOUBLE(object));
    if (PyLong_CheckExact(object)) {
      int overflow;
      return put(kInteger, PyLong_AsLongLongAndOverflow(object, &overflow)) && !overflow;
    }
    if (PyUnicode_CheckExact(object) && PyUnicode_IS_ASCII(object)) {
      const Py_ssize_t length = PyUnicode_GET_LENGTH(object);
      return put(kText, length) && put_bytes(PyUnicode_DATA(object), length);
    }
    return PyTuple_CheckExact(object) && add_tuple(value);
  }

  bool add_tuple(pybind11::handle tuple) {
    const Py_ssize_t count = PyTuple_GET_SIZE(tuple.ptr());
    bool added = put(kTuple, count);
    for (Py_ssize_t i = 0; added && i < count; ++i) added = add(PyTuple_GET_ITEM(tuple.ptr(), i));
    return added;
  }

  bool add_tensor(pybind11::handle tensor) {
    const TorchApi& api = torch_api();
    const auto holds = [&](pybind11::handle test) {
      return call_on(test, tensor).ptr() == Py_True;
    };
    if (!holds(api.has_storage) || holds(api.is_neg) || holds(api.is_zerotensor)) return false;
    // A device's hash is its type and index, side by side.
    return put(kTensor, pybind11::hash(tensor.attr(api.device))) && add(tensor.attr(api.dtype)) &&
           add_integers(call_on(api.size, tensor)) && add_integers(call_on(api.stride, tensor));
  }

  // Under torch.jit.trace, sizes are tensors, whose values would go unnoticed.
  bool add_integers(pybind11::handle tuple) {
    if (!PyTuple_Check(tuple.ptr())) return false;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tuple.ptr()); ++i) {
      if (!PyLong_CheckExact(PyTuple_GET_ITEM(tuple.ptr(), i))) return false;
    }
    return add_tuple(tuple);
  }

  template <typename T>
  bool put(Kind kind, T value) {
    return put_bytes(&kind, 1) && put_bytes(&value, sizeof value);
  }

  // Running out of room also bounds the recursion.
  bool put_bytes(const void* bytes, size_t count) {
    if (count > sizeof bytes_ - length_) return false;
    std::memcpy(bytes_ + length_, bytes, count);
    length_ += count;
    return true;
  }

  char bytes_[2048];
  size_t length_ = 0;
};

}  // namespace tsfast
