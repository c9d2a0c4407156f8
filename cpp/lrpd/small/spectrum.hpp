// Eigenvalues of a small symmetric matrix.
#pragma once

#include "lrpd/rows/index.hpp"

namespace lrpd {

// Reads the lower triangle of a row-major n × n matrix. Writes the n eigenvalues, ascending, and
// the eigenvectors as the columns of a row-major n × n array, unless that is null. Returns false
// for a matrix that is not finite.
bool symmetric_eigen(const double* matrix, Index n, double* values, double* vectors);

}  // namespace lrpd
