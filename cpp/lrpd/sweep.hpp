// One pass over the rows of several tall matrices.
//
// A tall matrix is given as a formula, and is evaluated a block of rows at a time, in cache. Any
// number of results come out of the same pass, so each input is read from memory once.
#pragma once

#include <cstdint>
#include <limits>
#include <vector>

#include "lrpd/panel.hpp"
#include "lrpd/sparse.hpp"

namespace lrpd {

// A dense array, or sparse · diag(weights) · dense, or the probes of a seed. For those, `dense` has
// their shape and no data.
struct Source {
  Panel dense;
  Csr sparse{};
  const double* weights = nullptr;
  std::uint64_t seed = 0;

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

class Sweep {
 public:
  explicit Sweep(Index rows) : rows_(rows) {}

  // Takes in a tall matrix and returns the number by which requests name it.
  int add(const Tall& tall);

  // out = x.  `out` may be the memory of a dense source with the same layout.
  void store(int x, Output out) { stores_.push_back({x, x, out}); }

  // out = xᵀ y.  A result known to be symmetric takes half the work.
  void inner(int x, int y, Output out, bool symmetric);

  // out[i] = x[i] · y[i], then shifted.  `out` is contiguous.
  void dot_rows(int x, int y, double* out, Shift shift) {
    row_dots_.push_back({x, y, {out, 1}, false, shift});
  }

  // out[j] = the dot product of column j of x and of y.  `out` is contiguous.
  void dot_columns(int x, int y, double* out) { column_dots_.push_back({x, y, {out, 1}}); }

  // *out = the sum of the squares of x.
  void squares(int x, double* out) { squares_.push_back({x, x, {out, 1}}); }

  // Returns whether every stored number is finite.
  bool run() const;

 private:
  class Worker;

  struct Step {  // a term, ready for the tiles
    int source;
    const double* weights;
    Scratch space;       // holds the factor
    Block factor;        // empty if there is none; a row, if the formula is one column
    Index group;         // by which the factor is folded
    bool is_transposed;  // whether the product is taken as factorᵀ · sourceᵀ
    double scale;
    Index offset;
    Index cols;
  };

  struct Formula {
    std::vector<Step> steps;
    Index cols;
    bool is_source;  // a bare source needs no evaluation

    // A single column is kept contiguous, so that vectors run down it.
    bool is_column() const { return cols == 1; }
  };

  struct Request {
    int x;
    int y;
    Output out;
    bool symmetric = false;
    Shift shift{};
  };

  int add_source(const Source& source);
  Step prepare(const Term& term, bool is_column);
  bool is_strided(int x) const;
  bool is_gathered_in_place(const Step& step) const;
  Index widest_transposed() const;
  std::vector<Panel> streams() const;  // the arrays to prefetch, row by row
  Index block_height() const;
  Index work_per_row() const;

  Index rows_;
  std::vector<Source> sources_;
  std::vector<int> uses_;  // of each source
  std::vector<Formula> formulas_;
  std::vector<Request> stores_, inners_, row_dots_, column_dots_, squares_;
};

}  // namespace lrpd
