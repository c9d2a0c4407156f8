// Factorisations of matrices of about p × p, for Python.
#pragma once

#include <string>

#include "lrpd/rows/index.hpp"

namespace lrpd {

// out = the inverse of an n × n matrix whose diagonal is first raised by the share `shift`, or by
// `shift` itself where it is not positive. Returns false unless that matrix is positive definite
// and its inverse finite.
bool invert_definite(const double* matrix, Index n, double shift, double* out);

// Conditions the core K on the information J. Both are symmetric, and either may be singular.
//
//   k, j    n × n, row-major
//   core    n × n, output: (K⁻¹ + J)⁻¹, in Joseph's form, which keeps a semi-definite K so
//   shrink  n × n, output: (I + K J)⁻¹
//
// Returns log det(I + K J), or NaN if the determinant is not positive.
double condition_core(const double* k, const double* j, Index n, double* core, double* shrink);

std::string eigen_version();

}  // namespace lrpd
