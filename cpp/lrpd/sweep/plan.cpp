#include "lrpd/sweep/plan.hpp"

#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

int Plan::add_source(const Source& source) {
  for (std::size_t i = 0; i < sources.size(); ++i) {
    const Source& known = sources[i];
    if (known.dense == source.dense && known.sparse.starts == source.sparse.starts &&
        known.sparse.values == source.sparse.values && known.weights == source.weights &&
        known.draws == source.draws) {
      ++uses_[i];
      return static_cast<int>(i);
    }
  }
  sources.push_back(source);
  uses_.push_back(1);
  return static_cast<int>(sources.size()) - 1;
}

Plan::Step Plan::prepare(const Term& term, bool is_column) {
  const int source = add_source(term.source);
  Step step{source, term.weights, {}, {}, 1, false, term.scale, term.offset, term.cols()};
  if (!term.factor.data) return step;
  const Panel factor = is_column ? term.factor.transposed() : term.factor;
  step.space = Scratch(factor.rows, factor.cols);
  step.factor = pack(factor, {0, factor.rows}, step.space);
  if (term.scale != 1.0) scale_rows(step.factor, term.scale, nullptr, false, step.space.target());

  const Panel& x = term.source.dense;
  const Index k = term.factor.rows, n = term.factor.cols;
  const bool by_columns = x.data && x.row_stride == 1 && (x.col_stride >= rows || k == 1);
  if (is_column) {
    step.is_transposed = by_columns;
  } else if (x.col_stride == 1 || x.single) {
    step.group = best_group(std::max<Index>(rows, 1), k, n);
  } else {
    // Vectors along the columns of x waste no lanes, but the result must then be turned over.
    step.is_transposed = by_columns && k * (padded(n) - n) > 32 * padded(n);
  }
  if (step.group > 1) {
    Scratch folded = folding_space(k, n);
    step.factor = fold(step.factor, step.group, folded);
    step.space = std::move(folded);
  }
  return step;
}

Plan::Plan(Sweep&& sweep) : Sweep(std::move(sweep)) {
  for (const Tall& tall : talls) {
    Formula& formula = formulas.emplace_back(Formula{{}, cols_of(tall), is_bare(tall)});
    for (const Term& term : tall) formula.steps.push_back(prepare(term, formula.is_column()));
  }
  for (Request& inner : inners) orient(inner);
  for (const Request& request : quadratics) cores.emplace_back(request.core);
}

bool Plan::is_strided(int x) const {
  const Formula& formula = formulas[x];
  const Source& source = sources[formula.steps[0].source];
  return formula.is_source && !source.dense.single && !source.dense.has_vector_rows();
}

// A sparse product that is needed once, as it is and in whole vectors, needs no block of its own.
bool Plan::is_gathered_in_place(const Step& step) const {
  const bool as_it_is = !step.factor.data && !step.weights && step.scale == 1.0;
  return as_it_is && step.cols % kLanes == 0 && sources[step.source].is_sparse() &&
         uses_[step.source] == 1;
}

// The right operand is read as vectors. That part goes to the one that needs no packing, or else to
// the one that wastes fewer lanes.
void Plan::orient(Request& inner) const {
  const int x = inner.x, y = inner.y;
  const Index m = formulas[x].cols, n = formulas[y].cols;
  if (is_strided(x) != is_strided(y) ? is_strided(y) : padded(m) * n < m * padded(n)) {
    std::swap(inner.x, inner.y);
    std::swap(inner.out.row_stride, inner.out.col_stride);
  }
}

Index Plan::widest_transposed() const {
  Index widest = 0;
  for (const Formula& formula : formulas) {
    for (const Step& step : formula.steps) {
      if (step.is_transposed && !formula.is_column()) widest = std::max(widest, step.cols);
    }
  }
  return widest;
}

Index Plan::widest_weighted() const {
  Index widest = 0;
  for (const auto* requests : {&inners, &column_dots}) {
    for (const Request& request : *requests) {
      if (request.weights) widest = std::max(widest, formulas[request.y].cols);
    }
  }
  return widest;
}

std::vector<Panel> Plan::streams() const {
  std::vector<Panel> panels;
  Index bytes = 0;
  const auto add = [&](const Panel& panel) {
    if (!panel.data || std::count(panels.begin(), panels.end(), panel)) return;
    panels.push_back(panel);
    bytes += panel.bytes();
  };
  for (const Source& source : sources) {
    if (source.is_array()) add(source.dense);
  }
  for (const Formula& formula : formulas) {
    for (const Step& step : formula.steps) add(Panel::of(step.weights, rows, 1));
  }
  // A store waits for its line to be read.
  for (const auto* requests : {&row_dots, &quadratics}) {
    for (const Request& request : *requests) {
      add(Panel::of(request.out.data, rows, 1));
      add(Panel::of(request.shift.entries, rows, 1));
    }
  }
  for (const Request& inner : inners) add(Panel::of(inner.weights, rows, 1));
  for (const Request& store : stores) {
    const Output& out = store.out;
    add({out.data, rows, formulas[store.x].cols, out.row_stride, out.col_stride});
  }
  if (bytes <= kCachedBytes) panels.clear();
  return panels;
}

std::vector<Source> Plan::gathers() const {
  std::vector<Source> products;
  for (const Source& source : sources) {
    if (!source.is_sparse() || source.dense.bytes() <= kCachedBytes) continue;
    const auto same = std::find_if(products.begin(), products.end(), [&](const Source& known) {
      return known.dense == source.dense && known.sparse.indices == source.sparse.indices;
    });
    if (same == products.end()) {
      products.push_back(source);
    } else if (!same->weights) {
      same->weights = source.weights;
    }
  }
  return products;
}

Index Plan::block_height() const {
  constexpr Index kBlockNumbers = 4096;  // 32 KiB, for the first level of cache
  constexpr Index kUnit = 48;            // a multiple of every full tile's height
  Index cols = widest_weighted();
  bool by_columns = false;
  for (const Source& source : sources) {
    cols += source.dense.cols;
    by_columns |= source.dense.col_stride != 1;
  }
  for (const Formula& formula : formulas) {
    if (!formula.is_source) cols += formula.is_column() ? 1 : padded(formula.cols);
  }
  // Column-major input needs longer runs in each column to be read at full speed.
  // And a block of one unit spends more on starting its loops than a slight overflow costs.
  const Index least = by_columns ? 3 : kUnit * cols <= kBlockNumbers ? 2 : 1;
  const Index units = std::clamp<Index>(kBlockNumbers / (kUnit * cols), least, 6);
  return std::min(rows, kUnit * units);
}

Index Plan::work_per_row() const {
  constexpr Index kRead = 8;  // a number read from memory, in multiply-adds
  Index work = 0;
  for (const Source& source : sources) {
    const Index reads = source.is_sparse() ? 1 + source.sparse.starts[rows] / (rows + 1) : 1;
    work += kRead * reads * source.dense.cols;
  }
  for (const Formula& formula : formulas) {
    for (const Step& step : formula.steps) {
      work += step.cols * (step.factor.data ? sources[step.source].dense.cols : 1);
    }
  }
  for (const Request& inner : inners) work += formulas[inner.x].cols * formulas[inner.y].cols;
  for (const Quadratic& core : cores) work += core.work_per_row();
  for (const Request& dots : column_dots) work += formulas[dots.x].cols;
  for (const Request& store : stores) work += kRead * formulas[store.x].cols;
  return work;
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
