// One pass over the rows of several tall matrices.
//
// A tall matrix is given as a formula, and is evaluated a block of rows at a time, in cache. Any
// number of results come out of the same pass, so each input is read from memory once.
#pragma once

#include <limits>
#include <vector>

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/draws.hpp"
#include "lrpd/rows/panel.hpp"
#include "lrpd/sweep/csr.hpp"

namespace lrpd {

// A dense array, or sparse · diag(weights) · dense, or random numbers. For those, `dense` has
// their shape and no data.
struct Source {
  Panel dense;
  Csr sparse{};
  const double* weights = nullptr;
  Draws draws{};

  bool is_sparse() const { return sparse.starts != nullptr; }
  bool is_drawn() const { return dense.data == nullptr; }
  bool is_array() const { return !is_sparse() && !is_drawn(); }
  Index rows() const { return is_sparse() ? sparse.rows : dense.rows; }
};

// scale · diag(weights) · source · factor, placed at column `offset`. The weights and the small
// factor are optional.
struct Term {
  Source source;
  const double* weights = nullptr;
  Panel factor{};
  double scale = 1.0;
  Index offset = 0;

  Index cols() const { return factor.data ? factor.cols : source.dense.cols; }
};

// Terms at one offset are summed, and the sums stand side by side, in the order of their offsets.
using Tall = std::vector<Term>;

inline Index cols_of(const Tall& tall) { return tall.back().offset + tall.back().cols(); }

// Whether the formula is a source to which nothing is done.
inline bool is_bare(const Tall& tall) {
  const Term& first = tall.front();
  return tall.size() == 1 && !first.weights && !first.factor.data && first.scale == 1.0;
}

// v[i] ↦ max(v[i] + number + entries[i], floor). The entries are optional.
struct Shift {
  double number = 0.0;
  const double* entries = nullptr;
  double floor = -std::numeric_limits<double>::infinity();
};

// Tall matrices, and what is wanted of them.
struct Sweep {
  struct Request {
    int x;
    int y;
    Output out;
    bool symmetric = false;
    Shift shift{};
    const double* weights = nullptr;  // of the rows, in a sum over them
    Panel core{};
  };

  // Takes in a tall matrix and returns the number by which requests name it.
  int add(Tall tall) {
    talls.push_back(std::move(tall));
    return static_cast<int>(talls.size()) - 1;
  }

  // out = x.  `out` may be the memory of a dense source with the same layout.
  void store(int x, Output out) { stores.push_back({x, x, out}); }

  // out = xᵀ diag(weights) y.  A result known to be symmetric takes half the work.
  void inner(int x, int y, Output out, bool symmetric, const double* weights = nullptr) {
    inners.push_back({x, y, out, symmetric, {}, weights});
  }

  // out[i] = x[i] · y[i], then shifted.  `out` is contiguous.
  void dot_rows(int x, int y, double* out, Shift shift) {
    row_dots.push_back({x, y, {out, 1}, false, shift});
  }

  // out[i] = x[i] · core · x[i], likewise.
  void quadratic(int x, Panel core, double* out, Shift shift) {
    quadratics.push_back({x, x, {out, 1}, false, shift, nullptr, core});
  }

  // out = diag(xᵀ diag(weights) y).  `out` is contiguous.
  void dot_columns(int x, int y, double* out, const double* weights) {
    column_dots.push_back({x, y, {out, 1}, false, {}, weights});
  }

  // *out = the sum of the squares of x.
  void square(int x, double* out) { squares.push_back({x, x, {out, 1}}); }

  // Sums run over the rows of all processes. Returns whether every stored number is finite.
  bool run(const Communicator& comm) &&;

  Index rows;
  std::vector<Tall> talls{};
  std::vector<Request> stores{}, inners{}, row_dots{}, quadratics{}, column_dots{}, squares{};
};

}  // namespace lrpd
