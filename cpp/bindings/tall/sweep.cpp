// The Python class `Sweep`, and the passes that have one request. _baseline.pyi describes them.
#include <pybind11/stl.h>

#include <cmath>
#include <functional>

#include "bindings/communicator.hpp"
#include "bindings/gil.hpp"
#include "bindings/memory.hpp"
#include "bindings/parts.hpp"
#include "bindings/tall/formula.hpp"
#include "lrpd/forms/qr.hpp"
#include "lrpd/small/errors.hpp"
#include "lrpd/small/symmetry.hpp"

namespace lrpd::bindings {
namespace {

using namespace py::literals;

double* entries_of(py::array& array) { return static_cast<double*>(array.mutable_data()); }

// XᵀH Y, given that of their raw matrices. Either mix may be null.
py::array mixed_inner(py::handle left, py::array raw, py::handle right, bool symmetric) {
  if (left) raw = small_product(left, raw, true);
  if (right) raw = small_product(raw, right);
  if (symmetric && (left || right)) symmetrize(to_panel(raw), entries_of(raw));
  return raw;
}

class Requests {
 public:
  explicit Requests(py::handle rows)
      : comm_(rows), held_(comm_.own_rows(rows.cast<Index>())), plan_{held_} {}

  py::object store(py::handle x, py::object out) { return store_formula(whole(x), std::move(out)); }

  py::object store_formula(const Formula& x, py::object out) {
    if (out.is_none()) out = empty(x.rows, py::int_(x.cols));
    plan_.store(number_of(x), to_output(kept(out), held_, x.cols));
    return noted(out);
  }

  py::array inner(py::handle left, py::handle right, py::handle weights, bool symmetric) {
    const Mixed &x = tall_of(left), &y = tall_of(right);
    const int first = number_of(x.raw), second = number_of(y.raw);
    const bool same_mix = x.mix.is(y.mix);
    symmetric |= first == second && same_mix;
    require(!symmetric || x.cols() == y.cols(), "a symmetric product must be square");
    py::array raw = new_array(2, x.raw.cols, y.raw.cols);
    plan_.inner(first, second, {entries_of(raw), y.raw.cols},
                first == second || (symmetric && same_mix), to_weights(kept(weights), held_));
    kept(raw);
    if (!x.mix && !y.mix) return noted(raw);
    py::array out = new_array(2, x.cols(), y.cols());
    mixings_.push_back([=, before = x.mix, after = y.mix]() mutable {
      py::array result = mixed_inner(before, raw, after, symmetric);
      std::copy_n(entries_of(result), out.size(), entries_of(out));
    });
    return noted(out, true);
  }

  py::object row_dots(py::handle x, py::handle y, py::handle plus, double floor) {
    const auto [first, second] = numbers_of(x, y);
    py::object out = empty(whole(x).rows);
    plan_.dot_rows(first, second, to_writable(kept(out), held_), shift(plus, floor));
    return noted(out);
  }

  py::object quadratic(py::handle tall, py::object k, py::handle plus, double floor) {
    const Mixed& x = tall_of(tall);
    if (x.mix) k = small_product(small_product(x.mix, k), x.mix.attr("T"));
    const Panel core = to_panel(kept(k));
    require(!core.single && core.rows == x.raw.cols && core.cols == core.rows,
            "a core does not fit");
    py::object out = empty(x.raw.rows);
    plan_.quadratic(number_of(x.raw), core, to_writable(kept(out), held_), shift(plus, floor));
    return noted(out);
  }

  py::array column_dots(py::handle x, py::handle y, py::handle weights) {
    const auto [first, second] = numbers_of(x, y);
    py::array out = new_array(1, whole(x).cols);
    plan_.dot_columns(first, second, entries_of(out), to_weights(kept(weights), held_));
    kept(out);
    return noted(out);
  }

  py::array squared_norm(py::handle x) {
    py::array out = new_array(0);
    plan_.square(number_of(whole(x)), entries_of(out));
    kept(out);
    return noted(out);
  }

  void then(py::object finish) {
    afterwards_.push_back([finish] { finish(); });
  }

  // Returns whether all that was stored is finite. More requests may follow.
  bool run() {
    Sweep plan = std::exchange(plan_, Sweep{held_});
    const auto formulas = std::exchange(formulas_, {});
    const auto arrays = std::exchange(arrays_, {});
    const auto mixings = std::exchange(mixings_, {}), afterwards = std::exchange(afterwards_, {});
    const auto unshared = std::exchange(unshared_, {});
    const bool finite = formulas.empty() || without_gil([&] { return std::move(plan).run(comm_); });
    for (const auto& mix : mixings) mix();
    if (!unshared.empty()) hooks.share(*py::cast(unshared));
    for (const auto& finish : afterwards) finish();
    return finite;
  }

 private:
  static const Formula& whole(py::handle x) { return tall_of(x).whole(); }

  // Each process computes a result for itself if the rows are not split, or a sum `is_mixed`.
  template <class Array>
  Array noted(Array result, bool is_mixed = false) {
    if (hooks.share && (is_mixed || comm_.is_alone())) unshared_.push_back(result);
    return result;
  }

  py::handle kept(py::handle array) {
    return arrays_.emplace_back(py::reinterpret_borrow<py::object>(array));
  }

  // A formula that several requests name is evaluated once.
  int number_of(const Formula& x) {
    const auto known = std::find(formulas_.begin(), formulas_.end(), x.terms);
    if (known != formulas_.end()) return static_cast<int>(known - formulas_.begin());
    const int number = plan_.add(x.view(held_));
    formulas_.push_back(x.terms);
    return number;
  }

  std::pair<int, int> numbers_of(py::handle x, py::handle y) {
    require(whole(x).cols == whole(y).cols, "tall matrices differ in their number of columns");
    return {number_of(whole(x)), number_of(whole(y))};
  }

  Shift shift(py::handle plus, double floor) {
    const auto [number, entries] = to_diagonal(kept(plus), held_);
    return {entries ? 0.0 : number, entries, floor};
  }

  const PythonCommunicator comm_;
  const Index held_;
  Sweep plan_;
  std::vector<std::vector<HeldTerm>> formulas_;  // which keep their arrays alive, as do these:
  std::vector<py::object> arrays_;
  std::vector<py::object> unshared_;
  std::vector<std::function<void()>> mixings_, afterwards_;
};

// A request as a pass of its own.
template <class Result, class... More>
auto alone(Result (Requests::*request)(py::handle, More...)) {
  return [request](py::handle x, More... more) {
    Requests sweep(tall_of(x).raw.rows);
    Result result = (sweep.*request)(x, std::move(more)...);
    sweep.run();
    return result;
  };
}

void qr(py::handle tall, py::handle q, py::handle t) {
  const Formula& x = tall_of(tall).whole();
  const PythonCommunicator comm(x.rows);
  const Index rows = comm.own_rows(x.rows.cast<Index>());
  require(x.cols <= comm.all_rows(rows), "QR needs at least as many rows as columns");
  const Tall columns = x.view(rows);
  double *basis = to_writable(q, rows * x.cols), *triangle = to_writable(t, x.cols * x.cols);
  if (!without_gil([&] { return tall_qr(columns, basis, triangle, comm); })) throw Overflow{};
  if (hooks.share && comm.is_alone()) hooks.share(q, t);
}

}  // namespace

py::object evaluated(const Formula& formula, py::object out, bool quiet) {
  const bool is_split = !PyLong_CheckExact(formula.rows.ptr());
  Requests sweep(quiet && is_split ? py::getattr(formula.rows, "silent") : formula.rows);
  out = sweep.store_formula(formula, std::move(out));
  if (!sweep.run() && !quiet) throw Overflow{};
  return out;
}

void bind_sweep(py::module_& module) {
  py::class_<Requests> sweep(module, "Sweep", py::module_local());
  sweep.def(py::init<py::handle>())
      .def("__enter__", [](py::object self) { return self; })
      .def("__exit__",
           [](Requests& self, py::handle, py::handle error, py::handle) {
             if (error.is_none()) self.run();
           })
      .def("then", &Requests::then)
      .def("store", &Requests::store, "X"_a, "out"_a = py::none())
      .def("squared_norm", &Requests::squared_norm);

  const auto both = [&](const char* name, auto request, auto... arguments) {
    sweep.def(name, request, "X"_a, arguments...);
    module.def(name, alone(request), "X"_a, arguments...);
  };
  const py::arg_v weights = "weights"_a = py::none(), plus = "plus"_a = 0.0;
  const py::arg_v floor = "floor"_a = -HUGE_VAL;
  both("inner", &Requests::inner, "Y"_a, weights, "symmetric"_a = false);
  both("row_dots", &Requests::row_dots, "Y"_a, plus, floor);
  both("quadratic", &Requests::quadratic, "K"_a, plus, floor);
  both("column_dots", &Requests::column_dots, "Y"_a, weights);
  module.def("squared_norm",
             [](py::handle x) { return py::float_(alone(&Requests::squared_norm)(x)); });
  module.def("qr", qr);
}

}  // namespace lrpd::bindings
