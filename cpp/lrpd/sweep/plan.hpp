// A sweep, made ready for the tiles: how each product is taken, and how high a block is.
#pragma once

#include "lrpd/sweep/sweep.hpp"
#include "lrpd/tiles/quadratic.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

struct Plan : Sweep {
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

  explicit Plan(Sweep&& sweep);

  bool is_strided(int x) const;
  bool is_gathered_in_place(const Step& step) const;
  Index widest_transposed() const;
  Index widest_weighted() const;
  std::vector<Panel> streams() const;   // the arrays to prefetch, row by row
  std::vector<Source> gathers() const;  // and the sparse products
  Index block_height() const;
  Index work_per_row() const;

  std::vector<Source> sources;
  std::vector<Formula> formulas;
  std::vector<Quadratic> cores;  // of `quadratics`

 private:
  int add_source(const Source& source);
  Step prepare(const Term& term, bool is_column);
  void orient(Request& inner) const;

  std::vector<int> uses_;  // of each source
};

}  // namespace LRPD_WIDTH
}  // namespace lrpd
