// The processes that share an array's rows, as Python knows them.
#pragma once

#include <pybind11/numpy.h>

#include "lrpd/rows/communicator.hpp"

namespace lrpd::bindings {

namespace py = pybind11;

// Made from an array or a number of rows. It is alone unless that has a `row_layout`: see
// processes/layout.py.
class PythonCommunicator final : public Communicator {
 public:
  explicit PythonCommunicator(py::handle carrier) {
    PyObject* const object = carrier.ptr();
    if (Py_TYPE(object) == py::detail::npy_api::get().PyArray_Type_ || PyLong_CheckExact(object))
      return;
    static PyObject* const name = PyUnicode_InternFromString("row_layout");
    py::object layout = py::getattr(carrier, name, py::none());
    if (layout.is_none()) return;
    first_ = layout.attr("first").cast<Index>();
    all_ = layout.cast<Index>();
    own_ = layout.attr("held").cast<Index>();
    layout_ = std::move(layout);
  }

  bool is_alone() const override { return !layout_; }
  Index first_row() const override { return first_; }
  Index all_rows(Index own) const override { return layout_ ? all_ : own; }
  Index own_rows(Index all) const { return layout_ ? own_ : all; }
  void add(double* values, Index count) const override { reduce("total", values, count); }
  void keep_greatest(double* values, Index count) const override {
    reduce("highest", values, count);
  }
  void share(double* values, Index count) const override { reduce("first_of", values, count); }

 private:
  void reduce(const char* method, double* values, Index count) const {
    if (!layout_) return;
    const py::gil_scoped_acquire locked;
    const auto reduced =
        layout_.attr(method)(py::array_t<double>(count, values)).cast<py::array_t<double>>();
    std::copy_n(reduced.data(), count, values);
  }

  py::object layout_;
  Index first_ = 0, all_ = 0, own_ = 0;
};

}  // namespace lrpd::bindings
