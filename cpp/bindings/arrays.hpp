// NumPy arrays as kernel arguments. Nothing is converted: a wrong type or layout is an error.
#pragma once

#include <pybind11/numpy.h>

#include <cstdint>
#include <string>

#include "lrpd/sweep/sweep.hpp"

namespace lrpd::bindings {

namespace py = pybind11;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(std::string("lrpd kernel: ") + message);
}

// A vector is taken as one column. A process may hold none of the rows.
inline Panel to_panel(py::handle object) {
  const bool single = !py::array_t<double, 0>::check_(object);
  require(!single || py::array_t<float, 0>::check_(object), "expected a float64 or float32 array");
  const auto array = py::reinterpret_borrow<py::array>(object);
  require(array.ndim() == 1 || array.ndim() == 2, "expected a vector or a matrix");
  const Index item = single ? sizeof(float) : sizeof(double);
  const Index rows = array.shape(0), cols = array.ndim() == 2 ? array.shape(1) : 1;
  // NumPy leaves the stride of an axis of length one arbitrary.
  const Index col_bytes = cols > 1 && rows > 0 ? array.strides(1) : item;
  const Index row_bytes = rows > 1 ? array.strides(0) : cols * item;
  require(reinterpret_cast<std::uintptr_t>(array.data()) % item == 0 && row_bytes % item == 0 &&
              col_bytes % item == 0,
          "expected an aligned array");
  return {array.data(), rows, cols, row_bytes / item, col_bytes / item, single};
}

template <class Number>
const Number* to_contiguous(py::handle object, Index size) {
  require(py::array_t<Number, py::array::c_style>::check_(object),
          "expected a contiguous array of the kernel's type");
  const auto array = py::reinterpret_borrow<py::array>(object);
  require(array.size() == size, "an array has the wrong length");
  require(reinterpret_cast<std::uintptr_t>(array.data()) % sizeof(Number) == 0,
          "expected an aligned array");
  return static_cast<const Number*>(array.data());
}

inline const double* to_weights(py::handle object, Index size) {
  return object.is_none() ? nullptr : to_contiguous<double>(object, size);
}

// A float, or a vector, as number · diag(entries).
inline std::pair<double, const double*> to_diagonal(py::handle object, Index size) {
  if (PyFloat_Check(object.ptr())) return {PyFloat_AS_DOUBLE(object.ptr()), nullptr};
  return {1.0, to_contiguous<double>(object, size)};
}

template <class Number = double>
Number* to_writable(py::handle object, Index size) {
  to_contiguous<Number>(object, size);
  return static_cast<Number*>(py::reinterpret_borrow<py::array>(object).mutable_data());
}

inline Output to_output(py::handle object, Index rows, Index cols) {
  const Panel panel = to_panel(object);
  require(!panel.single && panel.rows == rows && panel.cols == cols,
          "an output has the wrong shape or type");
  return {static_cast<double*>(py::reinterpret_borrow<py::array>(object).mutable_data()),
          panel.row_stride, panel.col_stride};
}

// The fields of a tuple, borrowed from it.
inline PyObject** fields(py::handle object, Index count) {
  require(PyTuple_Check(object.ptr()) && PyTuple_GET_SIZE(object.ptr()) == count,
          "expected a tuple of another length");
  return &PyTuple_GET_ITEM(object.ptr(), 0);
}

// (starts, indices, values, columns). The indices were checked when the tuple was made.
inline Csr to_csr(py::handle object, Index cols) {
  PyObject** field = fields(object, 4);
  require(py::handle(field[3]).cast<Index>() == cols, "a sparse matrix has the wrong width");
  const Index rows = static_cast<Index>(py::len(field[0])) - 1;
  require(rows >= 0, "a sparse matrix has no row starts");
  const auto* starts = to_contiguous<std::int64_t>(field[0], rows + 1);
  return {starts, to_contiguous<std::int32_t>(field[1], starts[rows]),
          to_contiguous<double>(field[2], starts[rows]), rows};
}

// A row-major float64 array with so many axes, uninitialised.
inline py::array new_array(int axes, Index rows = 1, Index cols = 1) {
  const auto& api = py::detail::npy_api::get();
  const Py_intptr_t shape[] = {rows, cols};
  PyObject* const array =
      api.PyArray_NewFromDescr_(api.PyArray_Type_, py::dtype::of<double>().release().ptr(), axes,
                                shape, nullptr, nullptr, 0, nullptr);
  if (!array) throw py::error_already_set();
  return py::reinterpret_steal<py::array>(array);
}

}  // namespace lrpd::bindings
