#include "bindings/tall/formula.hpp"

#include "bindings/hooks.hpp"
#include "bindings/memory.hpp"
#include "lrpd/small/matrix.hpp"

namespace lrpd::bindings {
namespace {

Index width_of(py::handle source) {
  if (PyTuple_Check(source.ptr())) source = fields(source, 3)[2];
  if (!py::array::check_(source)) return source.attr("shape").cast<py::tuple>()[1].cast<Index>();
  const auto array = py::reinterpret_borrow<py::array>(source);
  return array.ndim() == 1 ? 1 : array.shape(1);
}

py::object as_float64(py::handle array) {
  if (py::array_t<double, 0>::check_(array)) return py::reinterpret_borrow<py::object>(array);
  return py::array_t<double>(py::reinterpret_borrow<py::object>(array));
}

py::array multiplied(const Panel& a, const Panel& b) {
  require(a.cols == b.rows, "small matrices do not fit together");
  const Small value = product(a, b);
  py::array result = new_array(2, a.rows, b.cols);
  std::copy_n(value.data(), value.size(), static_cast<double*>(result.mutable_data()));
  return result;
}

// Adds the term's scale · factor to a row-major matrix.
void add_factor(const HeldTerm& term, double* out) {
  if (!term.factor) {
    for (Index i = 0; i < term.width; ++i) out[i * term.cols + i] += term.scale;
    return;
  }
  const Panel factor = to_panel(term.factor);
  const auto* row = static_cast<const double*>(factor.data);
  for (Index i = 0; i < term.width; ++i, row += factor.row_stride, out += term.cols) {
    for (Index j = 0; j < term.cols; ++j) out[j] += term.scale * row[j * factor.col_stride];
  }
}

// Adds the factors of terms that differ in nothing else, and drops terms that vanish.
void add_term(std::vector<HeldTerm>& terms, const HeldTerm& term) {
  if (term.scale == 0.0 && !terms.empty()) return;
  if (terms.size() == 1 && terms[0].scale == 0.0) terms.clear();
  for (HeldTerm& known : terms) {
    if (!known.shares_source(term) || !known.weights.is(term.weights)) continue;
    if (known.factor.is(term.factor)) return void(known.scale += term.scale);
    py::array both = new_array(2, term.width, term.cols);
    double* const entries = static_cast<double*>(both.mutable_data());
    std::fill_n(entries, term.width * term.cols, 0.0);
    add_factor(known, entries);
    add_factor(term, entries);
    known.factor = std::move(both);
    known.scale = 1.0;
    return;
  }
  terms.push_back(term);
}

py::array identity(Index size) {
  py::array result = new_array(2, size, size);
  double* const entries = static_cast<double*>(result.mutable_data());
  for (Index n = 0; n < size * size; ++n) entries[n] = n % (size + 1) == 0;
  return result;
}

// An array, or (sparse, weights, array), or draws.
Source to_source(py::handle object, Index rows) {
  if (py::array::check_(object)) return {to_panel(object)};
  if (!PyTuple_Check(object.ptr())) {
    const Draws draws{object.attr("seed").cast<std::uint64_t>(),
                      object.attr("normal").cast<bool>()};
    return {Panel::of(nullptr, rows, width_of(object)), {}, nullptr, draws};
  }
  PyObject** field = fields(object, 3);
  const Panel dense = to_panel(field[2]);
  require(dense.has_vector_rows(), "a sparse product needs contiguous float64 rows");
  return {dense, to_csr(field[0], dense.rows), to_weights(field[1], dense.rows)};
}

}  // namespace

bool HeldTerm::shares_source(const HeldTerm& other) const {
  if (!is_sparse() || !other.is_sparse()) return source.is(other.source);
  PyObject **own = fields(source, 3), **theirs = fields(other.source, 3);
  return std::equal(own, own + 3, theirs);
}

bool HeldTerm::operator==(const HeldTerm& other) const {
  return shares_source(other) && weights.is(other.weights) && factor.is(other.factor) &&
         scale == other.scale && first == other.first;
}

bool is_row_major(py::handle source) {
  return py::array_t<double, py::array::c_style>::check_(source);
}

py::array small_product(py::handle a, py::handle b, bool transposed) {
  const py::object left = as_float64(a), right = as_float64(b);
  return multiplied(transposed ? to_panel(left).transposed() : to_panel(left), to_panel(right));
}

Formula Formula::of(py::handle source, py::handle rows) {
  const Index width = width_of(source);
  const HeldTerm term{py::reinterpret_borrow<py::object>(source), {}, {}, 1.0, 0, width, width};
  return {py::reinterpret_borrow<py::object>(rows), width, {term}};
}

Formula Formula::times(py::handle given) const {
  const py::object small = as_float64(given);
  const Panel all = to_panel(small);
  require(all.rows == cols, "a factor does not fit its tall matrix");
  Formula result{rows, all.cols, {}};
  for (HeldTerm term : terms) {
    const Rows own{term.first, term.first + term.cols};
    if (term.factor) {
      term.factor = multiplied(to_panel(term.factor), all.part(own));
    } else {
      term.factor = term.cols == cols ? small : small[py::slice(own.begin, own.end, 1)];
    }
    term.first = 0;
    term.cols = all.cols;
    add_term(result.terms, term);
  }
  return result;
}

Formula Formula::scaled(double number) const {
  Formula result = *this;
  for (HeldTerm& term : result.terms) term.scale *= number;
  return result;
}

Formula Formula::weighted(py::handle weights) const {
  Formula result = *this;
  for (std::size_t i = 0; i < terms.size(); ++i) {
    std::size_t same = 0;
    while (!terms[same].weights.is(terms[i].weights)) ++same;
    py::object& product = result.terms[i].weights;
    if (same < i) {
      product = result.terms[same].weights;
    } else if (product) {
      product = hooks.multiply(weights, product, empty(rows));
    } else {
      product = py::reinterpret_borrow<py::object>(weights);
    }
  }
  return result;
}

bool Formula::is_gatherable(bool from_few_rows) const {
  Index gathered = 0;
  for (const HeldTerm& term : terms) {
    if (!is_row_major(term.source)) return false;
    gathered += term.width;
  }
  return gathered <= cols || from_few_rows;
}

Formula Formula::premultiplied(py::handle csr, py::handle new_rows) const {
  PyObject** field = fields(csr, 4);
  const auto entries = static_cast<Index>(py::len(field[2]));
  const bool is_gathered = is_gatherable(2 * entries <= py::handle(field[3]).cast<Index>());
  Formula result = is_gathered ? *this : of(evaluated(*this, py::none(), true), rows);
  result.rows = py::reinterpret_borrow<py::object>(new_rows);
  for (HeldTerm& term : result.terms) {
    const py::object weights = std::exchange(term.weights, {});
    term.source = py::make_tuple(csr, weights ? weights : py::none(), term.source);
  }
  return result;
}

Tall Formula::view(Index held) const {
  Tall tall;
  tall.reserve(terms.size());
  for (const HeldTerm& own : terms) {
    const Term term{to_source(own.source, held),
                    own.weights ? to_contiguous<double>(own.weights, held) : nullptr,
                    own.factor ? to_panel(own.factor) : Panel{}, own.scale, own.first};
    require(term.source.rows() == held, "tall matrices differ in their number of rows");
    require(!own.factor || term.factor.rows == term.source.dense.cols,
            "a factor does not fit its source");
    require(term.source.dense.cols > 0 && term.cols() > 0, "a tall matrix has no columns");
    const bool adds = !tall.empty() && term.offset == tall.back().offset;
    require(adds ? term.cols() == tall.back().cols()
                 : term.offset == (tall.empty() ? 0 : cols_of(tall)),
            "the columns of a tall matrix do not line up");
    tall.push_back(term);
  }
  require(cols_of(tall) == cols, "the columns of a tall matrix do not line up");
  return tall;
}

Formula sum(const std::vector<const Formula*>& parts) {
  Formula result{parts[0]->rows, parts[0]->cols, {}};
  for (const Formula* part : parts) {
    require(part->cols == result.cols, "tall matrices differ in their number of columns");
    std::optional<Formula> summed;
    if (part->is_side_by_side()) summed = part->times(identity(part->cols));
    for (const HeldTerm& term : (summed ? *summed : *part).terms) add_term(result.terms, term);
  }
  return result;
}

Formula side_by_side(const std::vector<const Formula*>& parts) {
  Formula result{parts.back()->rows, 0, {}};
  for (const Formula* part : parts) {
    for (const HeldTerm& term : part->terms) result.terms.emplace_back(term).first += result.cols;
    result.cols += part->cols;
  }
  return result;
}

}  // namespace lrpd::bindings
