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

// An array, or (sparse, weights, array), or draws.
inline Source to_source(py::handle object, Index rows) {
  if (py::array::check_(object)) return {to_panel(object)};
  if (!PyTuple_Check(object.ptr())) {
    const Index cols = object.attr("shape").cast<std::pair<Index, Index>>().second;
    const Draws draws{object.attr("seed").cast<std::uint64_t>(),
                      object.attr("normal").cast<bool>()};
    return {Panel::of(nullptr, rows, cols), {}, nullptr, draws};
  }
  PyObject** field = fields(object, 3);
  const Panel dense = to_panel(field[2]);
  require(dense.has_vector_rows(), "a sparse product needs contiguous float64 rows");
  return {dense, to_csr(field[0], dense.rows), to_weights(field[1], dense.rows)};
}

// A tuple of (source, weights, factor, offset), where a factor is a float or a small matrix.
inline Tall to_tall(py::handle object, Index rows) {
  Tall tall;
  for (py::handle item : object.cast<py::tuple>()) {
    PyObject** field = fields(item, 4);
    Term term{to_source(field[0], rows), to_weights(field[1], rows)};
    require(term.source.rows() == rows, "tall matrices differ in their number of rows");
    if (PyFloat_Check(field[2])) {
      term.scale = PyFloat_AS_DOUBLE(field[2]);
    } else {
      term.factor = to_panel(field[2]);
      require(term.factor.rows == term.source.dense.cols, "a factor does not fit its source");
    }
    require(term.source.dense.cols > 0 && term.cols() > 0, "a tall matrix has no columns");
    term.offset = py::handle(field[3]).cast<Index>();
    const bool adds = !tall.empty() && term.offset == tall.back().offset;
    require(adds ? term.cols() == tall.back().cols()
                 : term.offset == (tall.empty() ? 0 : cols_of(tall)),
            "the columns of a tall matrix do not line up");
    tall.push_back(term);
  }
  require(!tall.empty(), "a tall matrix has no terms");
  return tall;
}

}  // namespace lrpd::bindings
