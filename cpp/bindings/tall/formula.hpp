// A tall matrix as Python holds it: a formula in NumPy arrays, which it keeps alive.
#pragma once

#include <optional>
#include <vector>

#include "bindings/arrays.hpp"

namespace lrpd::bindings {

// scale · diag(weights) · source · factor, placed at the column `first`. The source is an array, a
// `Drawn`, or (csr, weights, array) for their product. The weights and the factor may be null.
struct HeldTerm {
  py::object source, weights, factor;
  double scale;
  Index first;
  Index width;  // of the source
  Index cols;

  bool is_bare() const { return !weights && !factor && scale == 1.0; }
  bool is_sparse() const { return PyTuple_Check(source.ptr()); }
  bool shares_source(const HeldTerm& other) const;
  bool operator==(const HeldTerm& other) const;
};

// Terms that share a first column add up, and the sums stand side by side.
struct Formula {
  py::object rows;  // an int, or a `RowLayout`
  Index cols;
  std::vector<HeldTerm> terms;

  static Formula of(py::handle source, py::handle rows);

  bool is_side_by_side() const { return terms.back().first > 0; }
  bool is_bare() const { return terms.size() == 1 && terms[0].is_bare(); }

  Formula times(py::handle small) const;
  Formula scaled(double number) const;
  Formula weighted(py::handle weights) const;
  Formula premultiplied(py::handle csr, py::handle new_rows) const;

  // Whether a sparse product with the terms costs no more than one with their stored sum.
  bool is_gatherable(bool from_few_rows = false) const;

  // The kernels' view of it, on the `held` rows of this process.
  Tall view(Index held) const;
};

Formula sum(const std::vector<const Formula*>& parts);
Formula side_by_side(const std::vector<const Formula*>& parts);

bool is_row_major(py::handle source);

// a · b, and aᵀ · b if `transposed`, as a new array.
py::array small_product(py::handle a, py::handle b, bool transposed = false);

// Python's `Tall`: raw · mix. Sums over the rows are taken of `raw` and then mixed, so that a basis
// need not be made orthonormal in memory, and its small factor costs no pass.
struct Mixed {
  Mixed() = default;
  Mixed(Formula formula, py::object small = {}) : raw(std::move(formula)), mix(std::move(small)) {}

  const Formula& whole() const {
    if (mix && !multiplied_) multiplied_ = raw.times(mix);
    return mix ? *multiplied_ : raw;
  }

  Index cols() const { return mix ? py::reinterpret_borrow<py::array>(mix).shape(1) : raw.cols; }

  Formula raw;
  py::object mix;  // may be null

 private:
  mutable std::optional<Formula> multiplied_;
};

// The object that holds a `Mixed`, and the one in an object, which must be a `Tall`.
py::object to_python(Mixed matrix);
const Mixed& tall_of(py::handle object);

// Evaluates a formula, into `out` or else new memory. A `quiet` pass tells no other process, and
// ignores overflow.
py::object evaluated(const Formula& formula, py::object out, bool quiet = false);

}  // namespace lrpd::bindings
