// Block-diagonal matrices. Each is a row-major d × b array, whose row i is that of i's block.
#pragma once

#include "lrpd/rows/index.hpp"

namespace lrpd {

struct BlockShape {
  Index count;
  Index size;  // b
};

// out = left · right
void multiply_blocks(BlockShape shape, const double* left, const double* right, double* out);

// out = outer · middle · outerᵀ, for a symmetric middle.
void sandwich_blocks(BlockShape shape, const double* outer, const double* middle, double* out);

// The inverse, by elimination with pivoting. Returns whether there is one.
bool invert_blocks(BlockShape shape, const double* blocks, double* out);

// Cholesky's lower triangular factor of semi-definite blocks.
void root_blocks(BlockShape shape, const double* blocks, double* out);

// The d eigenvalues of symmetric blocks, and the blocks of their eigenvectors, by Jacobi's method,
// which keeps the small eigenvalues of a block whose units differ widely.
void diagonalize_blocks(BlockShape shape, const double* blocks, double* values, double* vectors);

struct EigenvalueRange {
  double least, most;  // NaN if an entry is not finite
};

// Of symmetric blocks.
EigenvalueRange block_extent(BlockShape shape, const double* blocks);

// out = base + the blocks on the diagonal of X Yᵀ, for row-major d × cols arrays. Base may be null.
void outer_blocks(BlockShape shape, const double* x, const double* y, Index cols,
                  const double* base, double* out);

}  // namespace lrpd
