// The extension module. It checks shapes and releases the GIL; the arithmetic is in cpp/lrpd.
#include "bindings/arrays.hpp"
#include "bindings/blocks.hpp"
#include "bindings/build_info.hpp"
#include "bindings/communicator.hpp"
#include "bindings/gil.hpp"
#include "bindings/memory.hpp"
#include "bindings/parts.hpp"
#include "bindings/series.hpp"
#include "lrpd/diagonals/calibration.hpp"
#include "lrpd/diagonals/conditioning.hpp"
#include "lrpd/diagonals/scalar_riccati.hpp"
#include "lrpd/forms/inversion.hpp"
#include "lrpd/forms/projection.hpp"
#include "lrpd/forms/woodbury.hpp"
#include "lrpd/rows/combination.hpp"
#include "lrpd/rows/entries.hpp"
#include "lrpd/small/errors.hpp"
#include "lrpd/small/symmetry.hpp"

namespace lrpd::bindings {
namespace {

// (diagonal, weights, factor, core)
DiagonalPlusLowRank to_matrix(py::handle object, Index dim) {
  PyObject** field = fields(object, 4);
  const auto [scale, diagonal] = to_diagonal(field[0], dim);
  const Panel factor = to_panel(field[2]), core = to_panel(field[3]);
  require(factor.rows == dim && core.rows == factor.cols && core.cols == factor.cols,
          "the factor, the core and x do not fit together");
  return {scale, diagonal, to_weights(field[1], dim), factor, core};
}

bool bind_apply(py::handle parts, py::handle x, py::handle out) {
  const Panel vectors = to_panel(x);
  const DiagonalPlusLowRank matrix = to_matrix(parts, vectors.rows);
  const Output result = to_output(out, vectors.rows, vectors.cols);
  const PythonCommunicator comm(out);
  return without_gil([&] { return apply(matrix, vectors, result, comm); });
}

void bind_quadratic_form(py::handle parts, py::handle x, py::handle centre, py::handle out) {
  const Panel points = to_panel(x);
  const DiagonalPlusLowRank matrix = to_matrix(parts, points.cols);
  const double* origin = to_contiguous<double>(centre, points.cols);
  double* result = to_writable(out, points.rows);
  const PythonCommunicator comm(centre);
  without_gil([&] { quadratic_form(matrix, points, origin, result, comm); });
}

py::object bind_invert(py::handle u, py::handle k, py::handle psi, py::handle precision,
                       py::handle core) {
  const Panel basis = to_panel(u);
  const double* middle = to_contiguous<double>(k, basis.cols * basis.cols);
  const double* diagonal = to_contiguous<double>(psi, basis.rows);
  double* weights = to_writable(precision, basis.rows);
  double* small = to_writable(core, basis.cols * basis.cols);
  const PythonCommunicator comm(u);
  const auto logdet =
      without_gil([&] { return invert(basis, middle, diagonal, weights, small, comm); });
  if (!logdet) return py::none();
  return py::float_(*logdet);
}

int bind_solve_diagonal(py::handle u, py::handle leverages, py::handle diagonal, py::handle inside,
                        py::handle core, py::handle work, py::handle x, py::handle compressed) {
  const Panel basis = to_panel(u);
  const double* known_leverages = to_contiguous<double>(leverages, basis.rows);
  const double* known_diagonal = to_contiguous<double>(diagonal, basis.rows);
  double* rhs = to_writable(inside, basis.rows);
  const double* middle = to_contiguous<double>(core, basis.cols * basis.cols);
  double* space = to_writable(work, basis.rows);
  double* solution = to_writable(x, basis.rows);
  double* small = to_writable(compressed, basis.cols * basis.cols);
  const PythonCommunicator comm(u);
  return without_gil([&] {
    return solve_diagonal(basis, known_leverages, known_diagonal, rhs, middle, space, solution,
                          small, comm);
  });
}

void bind_solve_triangle(py::handle triangle, bool is_lower, bool transposed, py::handle diagonal,
                         py::handle b) {
  const Panel shape = to_panel(b);
  const Csr matrix = to_csr(triangle, shape.rows);
  require(matrix.rows == shape.rows, "the triangle must be square");
  const double* pivots = to_contiguous<double>(diagonal, shape.rows);
  double* values = to_writable(b, shape.rows * shape.cols);
  without_gil([&] { solve_triangle(matrix, is_lower, transposed, pivots, values, shape.cols); });
}

double bind_condition_diagonal(py::handle diagonal, py::handle sensors, py::handle noise,
                               py::handle precision, py::handle left, py::handle posterior) {
  const Index dim = to_panel(left).rows;
  const auto [number, entries] = to_diagonal(diagonal, dim);
  const Panel prior = entries ? Panel::of(entries, dim, 1) : Panel{&number, dim, 1, 0};
  const Csr rows = to_csr(sensors, dim);
  require(rows.starts[rows.rows] == rows.rows, "each sensor must read one coordinate");
  const Points points{rows.indices, rows.values, to_contiguous<double>(noise, rows.rows),
                      rows.rows};
  double* weights = to_writable(precision, rows.rows);
  double *shares = to_writable(left, dim), *remaining = to_writable(posterior, dim);
  const PythonCommunicator comm(left);
  return without_gil(
      [&] { return condition_diagonal(prior, points, weights, shares, remaining, comm); });
}

bool bind_count_ratios(py::handle samples, py::handle variances, double cap, py::handle squares,
                       py::handle bins, py::handle counts, py::handle pooled) {
  const Panel shape = to_panel(samples);
  const Index dim = shape.rows, count = shape.cols;
  const Panel errors = Panel::of(to_contiguous<double>(samples, dim * count), dim, count);
  const PythonCommunicator comm(samples);
  const double* stated = to_contiguous<double>(variances, dim);
  const RatioCounts out{to_writable(squares, dim), to_writable<std::uint8_t>(bins, dim),
                        to_writable(counts, kRatioBins), to_writable(pooled, count)};
  return without_gil([&] { return count_ratios(errors, stated, cap, out, comm); });
}

std::pair<double, double> bind_correct_variances(py::handle squares, py::handle variances,
                                                 py::handle ratios, py::handle diagonal,
                                                 py::handle corrected, py::handle scale,
                                                 py::handle new_diagonal) {
  const Index dim = to_panel(squares).rows;
  const double* measured = to_contiguous<double>(squares, dim);
  const double* stated = to_contiguous<double>(variances, dim);
  const double* table = to_contiguous<double>(ratios, kRatioBins);
  const auto [number, entries] = to_diagonal(diagonal, dim);
  const Panel own{entries ? entries : &number, dim, 1, entries ? 1 : 0};
  const PythonCommunicator comm(squares);
  const Corrected out{to_writable(corrected, dim), to_writable(scale, dim),
                      to_writable(new_diagonal, dim)};
  return without_gil([&] { return correct_variances(measured, stated, table, own, out, comm); });
}

py::array bind_posterior_ratios(py::handle counts, py::handle likelihoods, py::handle candidates,
                                double independent) {
  const Index size = to_panel(candidates).rows;
  py::array ratios = new_array(1, kRatioBins);
  posterior_ratios(to_contiguous<double>(counts, kRatioBins),
                   to_contiguous<double>(likelihoods, kRatioBins * size),
                   to_contiguous<double>(candidates, size), size, independent,
                   to_writable(ratios, kRatioBins));
  return ratios;
}

std::pair<double, double> bind_ratio_of_means(py::handle tops, py::handle bottoms) {
  const Index count = to_panel(tops).rows;
  return ratio_of_means(to_contiguous<double>(tops, count), to_weights(bottoms, count), count);
}

bool bind_scalar_riccati(py::handle x, py::handle a, py::handle q, py::handle s, double h,
                         py::handle out) {
  Panel columns[] = {to_panel(x), to_panel(a), to_panel(q), to_panel(s)};
  const Index rows = to_panel(out).rows;
  for (Panel& column : columns) {
    if (column.rows == 1) column = {column.data, rows, column.cols, 0, 1, column.single};
    require(!column.single && column.cols == 1 && column.rows == rows,
            "expected float64 vectors of one length, or of one entry");
  }
  double* result = to_writable(out, columns[0].rows);
  const PythonCommunicator comm(out);
  return without_gil([&] {
    return comm.all(
        advance_scalar_riccati(columns[0], columns[1], columns[2], columns[3], h, result));
  });
}

double bind_symmetrize(py::handle matrix, py::handle out) {
  const Panel square = to_panel(matrix);
  require(square.rows == square.cols, "expected a square matrix");
  double* result = out.is_none() ? nullptr : to_writable(out, square.rows * square.rows);
  return without_gil([&] { return symmetrize(square, result); });
}

void bind_combine_rows(py::handle weights, py::handle rows, py::handle out, bool accumulate) {
  const Panel left = to_panel(weights), right = to_panel(rows);
  require(!left.single && left.cols == right.rows, "the weights do not fit the rows");
  double* result = to_writable(out, left.rows * right.cols);
  without_gil([&] { combine_long_rows(left, right, result, accumulate); });
}

// One row of `centres` serves for all.
void bind_mirror_rows(py::handle centres, py::handle offsets, py::handle ahead, py::handle behind) {
  const Panel shape = to_panel(offsets);
  const Index count = shape.rows, dim = shape.cols, size = count * dim;
  const Index step = to_panel(centres).rows == 1 ? 0 : dim;
  const Panel middle{to_contiguous<double>(centres, step ? size : dim), count, dim, step};
  const Panel apart = Panel::of(to_contiguous<double>(offsets, size), count, dim);
  double *plus = to_writable(ahead, size), *minus = to_writable(behind, size);
  without_gil([&] { mirror_long_rows(middle, apart, plus, minus); });
}

double bind_max_abs(py::handle array) {
  const Panel panel = to_panel(array);
  const PythonCommunicator comm(array);
  return without_gil([&] { return max_abs(panel, comm); });
}

std::pair<double, double> ends(Extent range) { return {range.least, range.most}; }

auto bind_extent(py::handle array) {
  const Panel panel = to_panel(array);
  const PythonCommunicator comm(array);
  return ends(without_gil([&] { return extent(panel, comm); }));
}

auto bind_copy_column(py::handle vector, py::handle out) {
  const Panel column = to_panel(vector);
  require(column.cols == 1, "expected a vector");
  double* copy = to_writable(out, column.rows);
  const PythonCommunicator comm(out);
  return ends(without_gil([&] { return copy_column(column, copy, comm); }));
}

auto bind_invert_diagonal(py::handle diagonal, py::handle out) {
  const Index dim = to_panel(diagonal).rows;
  const double* values = to_contiguous<double>(diagonal, dim);
  double* inverse = to_writable(out, dim);
  const PythonCommunicator comm(out);
  return ends(without_gil([&] { return invert_diagonal(values, dim, inverse, comm).range; }));
}

void set_hooks(py::object overflow, py::object own) {
  py::object numpy = py::module_::import("numpy");
  py::object multiply = numpy.attr("multiply"), singular = numpy.attr("linalg").attr("LinAlgError");
  hooks = {numpy.release(),    multiply.release(), singular.release(),
           overflow.release(), own.release(),      hooks.share};
}

void translate(std::exception_ptr thrown) {
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const Overflow&) {
    PyErr_SetNone(hooks.overflow.ptr());
  } catch (const Singular& error) {
    PyErr_SetString(hooks.singular.ptr(), error.message);
  }
}

}  // namespace
}  // namespace lrpd::bindings

// entry.cpp gives it the name of each instruction set.
PYBIND11_MODULE(kernels, module) {
  using namespace lrpd::bindings;
  lrpd::prepare_threads();
  // pybind11 looks up NumPy on first use and gives up the GIL to do so, which in a kernel's
  // caller could meet a fork or the interpreter's exit.
  py::dtype::of<double>();
  set_hooks(py::reinterpret_borrow<py::object>(PyExc_FloatingPointError), py::none());
  py::register_local_exception_translator(translate);
  module.def("apply", &bind_apply);
  module.def("quadratic_form", &bind_quadratic_form);
  module.def("invert", &bind_invert);
  module.def("solve_diagonal", &bind_solve_diagonal);
  module.def("solve_triangle", &bind_solve_triangle);
  module.def("condition_diagonal", &bind_condition_diagonal);
  module.def("count_ratios", &bind_count_ratios);
  module.def("correct_variances", &bind_correct_variances);
  module.def("posterior_ratios", &bind_posterior_ratios);
  module.def("ratio_of_means", &bind_ratio_of_means);
  module.def("ratio_edges", [] {
    py::array_t<double> edges(lrpd::kRatioBins - 1);
    lrpd::write_ratio_edges(edges.mutable_data());
    return edges;
  });
  module.def("scalar_riccati", &bind_scalar_riccati);
  module.def("symmetrize", &bind_symmetrize);
  module.def("combine_rows", &bind_combine_rows);
  module.def("mirror_rows", &bind_mirror_rows);
  module.def("max_abs", &bind_max_abs);
  module.def("extent", &bind_extent);
  module.def("copy_column", &bind_copy_column);
  module.def("invert_diagonal", &bind_invert_diagonal);
  bind_blocks(module);
  bind_series(module);
  bind_small(module);
  bind_tall(module);
  bind_sweep(module);
  module.def("empty", &empty, py::arg("rows"), py::arg("cols") = py::none());
  module.def("set_hooks", &set_hooks);
  module.def("share_with", [](py::object share) { hooks.share = share.release(); });
  module.def("allow_idle", [](double bytes) { return MemoryPool::shared().allow(bytes); });
  module.def("count_runs", [](int change) { MemoryPool::shared().count_runs(change); });
  module.def("cap_default_threads", &lrpd::cap_default_threads);
  module.def("build_info", &build_info);
  module.def("supported_instruction_sets", &supported_instruction_sets);
}
