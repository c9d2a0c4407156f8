// Conditioning a block-diagonal D on independent sensors that each read within one block.
//
// A block takes its sensors one at a time, which needs no inverse and allows for zero noise. That
// factors W⁻¹ = (C D Cᵀ + N)⁻¹ as Tᵀ diag(precision) T, with a unit triangular T.
#pragma once

#include <cstdint>

#include "lrpd/blocks/blocks.hpp"
#include "lrpd/sweep/csr.hpp"

namespace lrpd {

// The sensors, sorted by their blocks.
struct BlockSensors {
  BlockShape shape;
  Csr rows;                    // C
  const std::int64_t* owners;  // k
};

//   gains, seen  k × b: the gain of each sensor in its turn, and the rows of T C
//   precision    k
//   left         I − D Cᵀ W⁻¹ C
//   lowered      left · D
//
// Returns log det W, or NaN if W is singular.
double condition_blocks(const BlockSensors& sensors, const double* blocks, const double* noise,
                        double* gains, double* seen, double* precision, double* left,
                        double* lowered);

// values ← T values or Tᵀ values, for a row-major k × cols array.
void decorrelate(const BlockSensors& sensors, const double* gains, double* values, Index cols,
                 bool transposed);

// out = (T C)ᵀ values, d × cols.
void spread_back(const BlockSensors& sensors, const double* seen, const double* values, Index cols,
                 double* out);

}  // namespace lrpd
