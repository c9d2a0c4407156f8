// The p × p algebra. Matrices of any layout are copied in, and results are new arrays.
#include <pybind11/stl.h>

#include <cmath>

#include "bindings/arrays.hpp"
#include "bindings/gil.hpp"
#include "bindings/hooks.hpp"
#include "bindings/parts.hpp"
#include "lrpd/cores/bases.hpp"
#include "lrpd/cores/filtering.hpp"
#include "lrpd/cores/riccati.hpp"
#include "lrpd/cores/semidefinite.hpp"

namespace pybind11::detail {

template <class Matrix>
struct small_caster {
  PYBIND11_TYPE_CASTER(Matrix, const_name("numpy.ndarray"));
  static constexpr int kAxes = Matrix::IsVectorAtCompileTime ? 1 : 2;

  bool load(handle given, bool) {
    const bool fits = array_t<double, 0>::check_(given);
    const array numbers = fits ? reinterpret_borrow<array>(given) : array_t<double>::ensure(given);
    if (!numbers || numbers.ndim() != kAxes) return false;
    const lrpd::Panel panel = lrpd::bindings::to_panel(numbers);
    value.resize(panel.rows, panel.cols);
    const auto* from = static_cast<const double*>(panel.data);
    for (lrpd::Index i = 0; i < panel.rows; ++i, from += panel.row_stride) {
      double* const to = value.data() + i * panel.cols;
      if (panel.col_stride == 1) {
        std::copy_n(from, panel.cols, to);
      } else {
        for (lrpd::Index j = 0; j < panel.cols; ++j) to[j] = from[j * panel.col_stride];
      }
    }
    return true;
  }

  static handle cast(const Matrix& matrix, return_value_policy, handle) {
    array result = lrpd::bindings::new_array(kAxes, matrix.rows(), matrix.cols());
    std::copy_n(matrix.data(), matrix.size(), static_cast<double*>(result.mutable_data()));
    return result.release();
  }
};

template <>
struct type_caster<lrpd::Small> : small_caster<lrpd::Small> {};
template <>
struct type_caster<lrpd::Vector> : small_caster<lrpd::Vector> {};

}  // namespace pybind11::detail

namespace lrpd::bindings {
namespace {

class NumPyLapack final : public Lapack {
 public:
  Small product(View a, View b) const override { return call<Small>("multi_dot", a, b, true); }
  Small solve(View a, View b) const override { return call<Small>("solve", a, b); }
  Spectrum eigh(View matrix) const override { return call<Spectrum>("eigh", matrix); }

  std::optional<Small> cholesky(View matrix) const override {
    try {
      return call<Small>("cholesky", matrix);
    } catch (const Singular&) {
      return {};
    }
  }

 private:
  static py::array borrowed(View x) {
    return py::array_t<double>({x.rows, x.cols}, {x.row_stride * x.item(), x.col_stride * x.item()},
                               static_cast<const double*>(x.data), py::none());
  }

  template <class Result>
  static Result call(const char* name, View a, std::optional<View> b = {}, bool listed = false) {
    const py::gil_scoped_acquire locked;
    py::tuple arguments = py::make_tuple(borrowed(a));
    if (b) arguments = py::make_tuple(borrowed(a), borrowed(*b));
    if (listed) arguments = py::make_tuple(arguments);
    try {
      return hooks.numpy.attr("linalg").attr(name)(*arguments).cast<Result>();
    } catch (const py::error_already_set& error) {
      if (error.matches(hooks.singular)) throw Singular{"Singular matrix"};
      throw;
    }
  }
};

template <class Other>
void require_finite(const Other&) {}

void require_finite(const Small& matrix) {
  if (std::isnan(largest(matrix))) throw Overflow{};
}

void require_finite(const Flow& flow) {
  std::apply([](const auto&... parts) { (require_finite(parts), ...); }, flow);
}

// `check` is given the arguments first. A matrix that is returned is finite.
template <class Result, class... Arguments, class Check>
auto unlocked(Result (*function)(Arguments...), Check check) {
  return [=](Arguments... arguments) {
    require(check(arguments...), "the shapes of small matrices do not fit");
    Result result = without_gil([&] { return function(std::forward<Arguments>(arguments)...); });
    require_finite(result);
    return result;
  };
}

// Checks that all arguments with rows have as many, and that the matrices among them are square.
struct AllSquare {
  template <class... Arguments>
  bool operator()(const Arguments&... arguments) const {
    Index size = -1;
    return (fits(size, arguments) && ...);
  }

  static bool has(Index& size, Index rows) { return rows == (size = size < 0 ? rows : size); }
  static bool fits(Index&, double) { return true; }
  static bool fits(Index& size, const Vector& x) { return has(size, x.size()); }
  static bool fits(Index& size, const std::optional<Vector>& x) { return !x || fits(size, *x); }
  static bool fits(Index& size, const Small& x) {
    return x.size() > 0 && has(size, x.rows()) && has(size, x.cols());
  }
  static bool fits(Index& size, const Flow& flow) {
    return std::apply([&](const auto&... parts) { return (fits(size, parts) && ...); }, flow);
  }
};

template <class Function>
auto on_squares(Function function) {
  return unlocked(function, AllSquare{});
}

Small times(const Small& a, const Small& b) { return product(a, b); }
Small sandwich(const Small& t, const Small& k) { return congruence(t, k); }

Small in_basis(const Small& m, const Small& t) { return product(product(transposed(t), m), t); }

Small lower_factor(const Small& matrix) {
  if (auto lower = cholesky(matrix)) return std::move(*lower);
  throw Singular{"Matrix is not positive definite"};
}

}  // namespace

void bind_small(py::module_& module) {
  static const NumPyLapack lapack;
  Lapack::installed = &lapack;
  const auto chained = [](auto& a, auto& b) { return a.cols() == b.rows(); };
  const auto around = [](auto& t, auto& k) { return t.cols() == k.rows() && k.rows() == k.cols(); };
  const auto system = [](auto& a, auto& b) { return AllSquare{}(a) && a.rows() == b.rows(); };
  const auto paired = [](auto& values, auto& vectors) { return values.size() == vectors.cols(); };
  const auto beside = [](auto& overlap, auto& gram) {
    return AllSquare{}(gram) && overlap.cols() == gram.rows();
  };
  const auto chain = [=](auto& a, auto& b, auto& c) { return chained(a, b) && chained(b, c); };
  const auto leaves_some = [](auto& values, double, Index unlisted, Index rank) {
    return 0 < rank && rank <= values.size() && unlisted >= 0 && rank < values.size() + unlisted;
  };
  const auto in_steps = [](auto& blocks, auto& diagonals, auto& off, auto& eta) {
    const Index steps = eta.rows(), p = off.size();
    return eta.size() > 0 && eta.cols() == p && diagonals.rows() == steps &&
           diagonals.cols() == p && blocks.rows() == steps * p && blocks.cols() == p;
  };
  const auto square = [](auto& x) { return x.rows() == x.cols(); };
  const auto any = [](auto&...) { return true; };

  module.def("product", unlocked(times, chained));
  module.def("congruence", unlocked(sandwich, around));
  module.def("in_basis", unlocked(in_basis, system));
  module.def("solve", unlocked(solve, system));
  module.def("inverse", on_squares(inverse));
  module.def("cholesky", on_squares(lower_factor));
  module.def("invert_lower", on_squares(invert_lower));
  module.def("plus_identity", unlocked(plus_identity, any));
  module.def("eigh", unlocked(eigh, square));
  module.def("eigenvalues", unlocked(eigenvalues, square));

  module.def("from_spectrum", unlocked(from_spectrum, paired));
  module.def("negative_part", on_squares(negative_part));
  module.def("definite_inverse", on_squares(definite_inverse), py::arg("matrix"),
             py::arg("shift") = 0.0);
  module.def("is_clearly_definite", on_squares(is_clearly_definite));
  module.def("without_rounding", on_squares(without_rounding));
  module.def("square_root", unlocked(square_root, square));
  module.def("is_root_of", unlocked(is_root_of, system));

  module.def("remainder_mix", unlocked(remainder_mix, beside));
  module.def("widened_mix", unlocked(widened_mix, chain));
  module.def("cancellation", unlocked(cancellation, chain));
  module.def("isotropic_truncation", unlocked(isotropic_truncation, leaves_some));
  module.def("exponential_retraction", on_squares(exponential_retraction));

  module.def("conditioned_core", on_squares(conditioned_core));
  module.def("shrunk_core", on_squares(shrunk_core));
  module.def("ranked_directions", on_squares(ranked_directions));
  module.def("solve_block_tridiagonal", unlocked(solve_block_tridiagonal, in_steps));

  module.def("exponential", on_squares(exponential));
  module.def("riccati_stiffness", on_squares(riccati_stiffness));
  module.def("hamiltonian", on_squares(hamiltonian));
  module.def("short_flow", on_squares(short_flow));
  module.def("doubled", on_squares(doubled));
  module.def("unscaled", on_squares(unscaled));
  module.def("repeated_flow", on_squares(repeated_flow));
  module.def("defect_corrected", on_squares(defect_corrected));
}

}  // namespace lrpd::bindings
