// The Python class `Tall`. _baseline.pyi describes its methods.
//
// A step makes some hundred of these objects, so they bypass pybind11's registry of instances.
#include <structmember.h>

#include "bindings/parts.hpp"
#include "bindings/tall/formula.hpp"

namespace lrpd::bindings {
namespace {

using namespace py::literals;

struct TallObject {
  PyObject ob_base;
  PyObject *rows, *mix;  // borrowed from `matrix`, for Python to read
  Py_ssize_t cols;
  alignas(Mixed) unsigned char matrix[sizeof(Mixed)];

  Mixed& held() { return *std::launder(reinterpret_cast<Mixed*>(matrix)); }
};

PyTypeObject* tall_type = nullptr;

void release(PyObject* object) {
  reinterpret_cast<TallObject*>(object)->held().~Mixed();
  PyObject_Free(object);
  Py_DECREF(tall_type);
}

py::object new_type() {
  static PyMemberDef members[] = {
      {"rows", T_OBJECT, offsetof(TallObject, rows), READONLY, nullptr},
      {"mix", T_OBJECT, offsetof(TallObject, mix), READONLY, nullptr},
      {"cols", T_PYSSIZET, offsetof(TallObject, cols), READONLY, nullptr},
      {}};
  PyType_Slot slots[] = {
      {Py_tp_dealloc, reinterpret_cast<void*>(release)}, {Py_tp_members, members}, {}};
  PyType_Spec spec{"lrpd.linalg.tall.Tall", sizeof(TallObject), 0,
                   Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots};
  tall_type = reinterpret_cast<PyTypeObject*>(PyType_FromSpec(&spec));
  if (!tall_type) throw py::error_already_set();
  return py::reinterpret_borrow<py::object>(reinterpret_cast<PyObject*>(tall_type));
}

const Formula& whole(py::handle self) { return tall_of(self).whole(); }

py::object tall(py::handle array) {
  require(py::array::check_(array), "expected an array");
  const bool is_plain = Py_TYPE(array.ptr()) == py::detail::npy_api::get().PyArray_Type_;
  const Index count = py::reinterpret_borrow<py::array>(array).shape(0);
  const py::object rows = is_plain ? py::int_(count) : py::object(array.attr("shape")[py::int_(0)]);
  return to_python(Formula::of(array, rows));
}

py::object from_terms(py::object rows, const py::iterable& terms) {
  Formula result{std::move(rows), 0, {}};
  for (py::handle item : terms) {
    PyObject** field = fields(item, 5);
    HeldTerm term = Formula::of(field[0], result.rows).terms[0];
    if (field[1] != Py_None) term.weights = py::reinterpret_borrow<py::object>(field[1]);
    if (field[2] != Py_None) {
      term.factor = py::array_t<double>(py::reinterpret_borrow<py::object>(field[2]));
      term.cols = to_panel(term.factor).cols;
    }
    term.scale = py::handle(field[3]).cast<double>();
    term.first = py::handle(field[4]).cast<Index>();
    result.cols = term.first + term.cols;
    result.terms.push_back(std::move(term));
  }
  require(!result.terms.empty(), "a tall matrix has no terms");
  return to_python(std::move(result));
}

py::list terms_of(py::handle self) {
  const auto or_none = [](const py::object& part) { return part ? part : py::none(); };
  py::list terms;
  for (const HeldTerm& term : whole(self).terms) {
    terms.append(py::make_tuple(term.source, or_none(term.weights), or_none(term.factor),
                                term.scale, term.first));
  }
  return terms;
}

template <Formula (*Combine)(const std::vector<const Formula*>&)>
py::object combined(py::object parts) {
  const py::tuple kept(std::move(parts));
  require(!kept.empty(), "expected at least one tall matrix");
  std::vector<const Formula*> formulas;
  for (py::handle part : kept) formulas.push_back(&whole(part));
  return to_python(Combine(formulas));
}

py::object times(py::handle self, py::handle small) {
  const Mixed& x = tall_of(self);
  return to_python(x.mix ? x.raw.times(small_product(x.mix, small)) : x.raw.times(small));
}

py::object mixed(py::handle self, py::array_t<double> small) {
  const Mixed& x = tall_of(self);
  require(small.ndim() == 2 && small.shape(0) == x.cols(), "a mix does not fit its tall matrix");
  return to_python({x.raw, x.mix ? small_product(x.mix, small) : py::array(std::move(small))});
}

py::object raw(py::object self) {
  const Mixed& x = tall_of(self);
  return x.mix ? to_python(x.raw) : self;
}

py::object scaled(py::object self, py::handle by) {
  const Mixed& x = tall_of(self);
  if (PyFloat_Check(by.ptr())) {
    const double number = PyFloat_AS_DOUBLE(by.ptr());
    return number == 1.0 ? self : to_python({x.raw.scaled(number), x.mix});
  }
  if (py::array::check_(by)) return to_python({x.raw.weighted(by), x.mix});
  static const py::handle name = PyUnicode_InternFromString("times");
  const py::object before = raw(self), after = by.attr(name)(before);
  return !x.mix ? after : after.is(before) ? self : mixed(after, x.mix);
}

py::object premultiplied(py::handle self, py::handle csr, py::object rows) {
  if (rows.is_none()) rows = py::int_(py::len(fields(csr, 4)[0]) - 1);
  return to_python({tall_of(self).raw.premultiplied(csr, rows), tall_of(self).mix});
}

py::object as_matrix(const py::object& array) {
  if (py::reinterpret_borrow<py::array>(array).ndim() == 2) return array;
  return array[py::make_tuple(py::slice(py::none(), py::none(), py::none()), py::none())];
}

py::object array_of(py::handle self) {
  const Formula& x = whole(self);
  const py::object& source = x.terms[0].source;
  if (!x.is_bare() || !py::array::check_(source)) return evaluated(x, py::none());
  return is_row_major(source) ? as_matrix(source) : evaluated(x, py::none(), true);
}

py::object arrays_of(py::handle self) {
  py::list arrays;
  Index next = 0;
  for (const HeldTerm& term : whole(self).terms) {
    if (!term.is_bare() || term.first != next || !py::array::check_(term.source)) return py::none();
    arrays.append(as_matrix(term.source));
    next += term.cols;
  }
  return py::object(std::move(arrays));
}

py::object with_stored(py::handle self, py::handle product, py::object value) {
  Formula result = whole(self);
  for (HeldTerm& term : result.terms) {
    if (term.shares_source(whole(product).terms[0])) term.source = value;
  }
  return to_python(std::move(result));
}

bool is_gathered(py::handle self) {
  const Formula& x = whole(self);
  if (!x.is_bare() || !x.terms[0].is_sparse()) return false;
  PyObject** csr = fields(fields(x.terms[0].source, 3)[0], 4);
  return py::len(csr[1]) >= py::len(csr[0]);
}

}  // namespace

py::object to_python(Mixed matrix) {
  TallObject* const object = PyObject_New(TallObject, tall_type);
  if (!object) throw py::error_already_set();
  const Mixed& held = *new (object->matrix) Mixed(std::move(matrix));
  object->rows = held.raw.rows.ptr();
  object->mix = held.mix.ptr();
  object->cols = held.cols();
  return py::reinterpret_steal<py::object>(&object->ob_base);
}

const Mixed& tall_of(py::handle object) {
  if (Py_TYPE(object.ptr()) != tall_type) throw py::type_error("lrpd kernel: expected a Tall");
  return reinterpret_cast<TallObject*>(object.ptr())->held();
}

void bind_tall(py::module_& module) {
  const py::object type = new_type();
  const auto method = [&](const char* name, auto function, auto... arguments) {
    type.attr(name) = py::cpp_function(function, py::name(name), py::is_method(type), arguments...);
  };
  const auto property = [&](const char* name, auto function) {
    type.attr(name) = py::handle(reinterpret_cast<PyObject*>(&PyProperty_Type))(
        py::cpp_function(function, py::name(name)));
  };
  method("__matmul__", times);
  method("__add__",
         [](py::handle x, py::handle y) { return to_python(sum({&whole(x), &whole(y)})); });
  method("__sub__", [](py::handle x, py::handle y) {
    const Formula negative = whole(y).scaled(-1.0);
    return to_python(sum({&whole(x), &negative}));
  });
  method("scaled", scaled);
  method("mixed", mixed);
  method("premultiplied", premultiplied, "csr"_a, "rows"_a = py::none());
  method("gatherable", [](py::object x) {
    return whole(x).is_gatherable() ? x : tall(evaluated(whole(x), py::none(), true));
  });
  method(
      "new_array", [](py::handle x, py::object out) { return evaluated(whole(x), std::move(out)); },
      "out"_a = py::none());
  method("array", array_of);
  method("stored", [](py::handle x) { return tall(array_of(x)); });
  method("with_stored", with_stored);
  property("raw", raw);
  property("unmixed", [](py::handle x) { return to_python(whole(x)); });
  property("arrays", arrays_of);
  property("is_gathered", is_gathered);
  property("terms", terms_of);
  type.attr("__array_ufunc__") = py::none();

  module.attr("Tall") = type;
  module.def("tall", tall);
  module.def("from_terms", from_terms);
  module.def("hstack", combined<side_by_side>);
  module.def("total", combined<sum>);
}

}  // namespace lrpd::bindings
