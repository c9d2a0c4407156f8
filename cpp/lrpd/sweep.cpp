#include "lrpd/sweep.hpp"

#include "lrpd/tiles/product.hpp"

namespace lrpd {

// One thread's blocks, and its share of the inner products.
class Sweep::Worker {
 public:
  Worker(const Sweep& plan, Index height)
      : plan_(&plan), height_(height), streams_(plan.streams()), squares_(plan.squares_.size()) {
    for (const Source& source : plan.sources_) {
      // An array that is read in place needs room for its last rows only.
      const bool in_place = !source.is_sparse() && source.dense.has_vector_rows();
      sources_.push_back({Scratch(in_place ? kLanes : height, source.dense.cols), {}});
    }
    for (const Formula& formula : plan.formulas_) {
      const Index overhang = formula.steps.back().offset > 0 ? kLanes : 0;
      values_.push_back(formula.is_source ? Scratch() : Scratch(height, formula.cols + overhang));
    }
    for (const Request& inner : plan.inners_) {
      sums_.emplace_back(cols(inner.x), cols(inner.y));
      folded_.push_back(plan.is_strided(inner.x) ? folding_space(height, cols(inner.y))
                                                 : Scratch());
    }
    if (const Index widest = plan.widest_transposed()) {
      columns_ = Scratch(padded(widest), height);
      turned_ = Scratch(padded(height), widest);
    }
  }

  void run(Rows range) {
    for_each_block(range, height_, plan_->rows_, [&](Rows block, Rows next) {
      start_block(block, next);
      for (std::size_t i = 0; i < values_.size(); ++i) evaluate(plan_->formulas_[i], values_[i]);
      for (const Request& request : plan_->row_dots_) write_row_dots(request);
      for (std::size_t i = 0; i < squares_.size(); ++i) add_squares(i);
      for (std::size_t i = 0; i < sums_.size(); ++i) add_inner(i);
      // Last, since a store may overwrite a source.
      for (const Request& request : plan_->stores_) write_rows(request);
    });
  }

  void merge(const Worker& other) {
    finite &= other.finite;
    for (std::size_t i = 0; i < squares_.size(); ++i) squares_[i] += other.squares_[i];
    for (std::size_t i = 0; i < sums_.size(); ++i) {
      const Request& inner = plan_->inners_[i];
      scale_rows(other.sums_[i].block(cols(inner.x), cols(inner.y)), 1.0, nullptr, true,
                 sums_[i].target());
    }
  }

  void write_sums() const {
    for (std::size_t n = 0; n < squares_.size(); ++n) *plan_->squares_[n].out.data = squares_[n];
    for (std::size_t n = 0; n < sums_.size(); ++n) {
      const Request& inner = plan_->inners_[n];
      for (Index i = 0; i < cols(inner.x); ++i) {
        for (Index j = 0; j < cols(inner.y); ++j) {
          inner.out.data[i * inner.out.row_stride + j * inner.out.col_stride] =
              inner.symmetric && j > i ? sums_[n](j, i) : sums_[n](i, j);
        }
      }
    }
  }

  bool finite = true;  // of all that was stored

 private:
  struct Loaded {
    Scratch scratch;
    Block rows;  // empty until this block needs them
  };

  Index cols(int x) const { return plan_->formulas_[x].cols; }

  void start_block(Rows block, Rows next) {
    block_ = block;
    for (Loaded& source : sources_) source.rows = {};
    prefetcher_.start_block();
    if (next.size() == 0) return;
    for (const Panel& stream : streams_) stream.prefetch(next, prefetcher_);
    for (const Source& source : plan_->sources_) {
      if (source.is_sparse() && source.dense.bytes() > kCachedBytes) {
        prefetch_sparse(source.sparse, next, source.weights, source.dense, prefetcher_);
      }
    }
  }

  // The current rows of a source, contiguous if they are to be read as vectors.
  Block source_rows(int index, bool as_vectors) {
    const Source& source = plan_->sources_[index];
    Loaded& loaded = sources_[index];
    if (loaded.rows.data) return loaded.rows;
    if (source.is_sparse()) {
      multiply_sparse(source.sparse, block_, source.weights, source.dense, loaded.scratch.target(),
                      &prefetcher_);
      return loaded.rows = loaded.scratch.block(block_.size(), source.dense.cols);
    }
    if (!as_vectors && !source.dense.single) return source.dense.view(block_);
    return loaded.rows = source.dense.vector_rows(block_, loaded.scratch, &prefetcher_);
  }

  Block rows_of(int x, bool as_vectors) {
    const Formula& formula = plan_->formulas_[x];
    return formula.is_source ? source_rows(formula.steps[0].source, as_vectors)
                             : values_[x].block(block_.size(), formula.cols);
  }

  // Columns are filled from left to right, so each group overwrites its neighbour's overhang.
  void evaluate(const Formula& formula, Scratch& value) {
    if (formula.is_source) return;
    Index offset = -1;
    for (const Step& step : formula.steps) {
      const bool accumulate = std::exchange(offset, step.offset) == step.offset;
      const double* weights = step.weights ? step.weights + block_.begin : nullptr;
      const Block x = source_rows(step.source, !step.factor.data);
      const Target out = value.target(offset);
      if (!step.factor.data) {
        scale_rows(x, step.scale, weights, accumulate, out, &prefetcher_);
      } else if (step.is_transposed && x.row_stride == 1 && !near_end(block_, plan_->rows_)) {
        scale_rows(transposed_product(x, step.factor), 1.0, weights, accumulate, out, &prefetcher_);
      } else {
        multiply(x, step.factor, out, {weights, accumulate, false, step.group}, prefetcher_);
      }
    }
  }

  // x · factor, for an x with contiguous columns.
  Block transposed_product(Block x, Block factor) {
    multiply(factor.transposed(), x.transposed(), columns_.target(), {}, prefetcher_);
    transpose(columns_.block(factor.cols, x.rows), turned_.target(), &prefetcher_);
    return turned_.block(x.rows, factor.cols);
  }

  void add_inner(std::size_t n) {
    const Request& inner = plan_->inners_[n];
    const Block y = rows_of(inner.y, true);
    const Block x = rows_of(inner.x, false).transposed();
    const bool may_fold = x.col_stride == 1 && plan_->is_strided(inner.x);
    const Index group = may_fold ? best_group(x.rows, y.rows, y.cols) : 1;
    multiply(x, fold(y, group, folded_[n], &prefetcher_), sums_[n].target(),
             {nullptr, true, inner.symmetric, group}, prefetcher_);
  }

  void add_squares(std::size_t n) {
    const int x = plan_->squares_[n].x;
    const Block rows = rows_of(x, false);
    const bool by_columns =
        rows.row_stride == 1 && rows.cols > 1 && !near_end(block_, plan_->rows_);
    squares_[n] += sum_squares(by_columns ? rows.transposed() : rows_of(x, true), &prefetcher_);
  }

  void write_row_dots(const Request& request) {
    Block x = rows_of(request.x, false), y = rows_of(request.y, false);
    if (x.row_stride != 1 || y.row_stride != 1) {
      x = rows_of(request.x, true);
      y = rows_of(request.y, true);
    }
    lrpd::dot_rows(x, y, request.out.data + block_.begin, &prefetcher_);
  }

  void write_rows(const Request& request) {
    const Block x = rows_of(request.x, false);
    const Output& out = request.out;
    double* to = out.data + block_.begin * out.row_stride;
    if (to == x.data) return;
    finite &= copy_strided(x.data, x.row_stride, x.col_stride, x.rows, x.cols, to, out.row_stride,
                           out.col_stride, &prefetcher_);
  }

  const Sweep* plan_;
  Index height_;
  std::vector<Panel> streams_;
  std::vector<double> squares_;
  Rows block_{};
  Prefetcher prefetcher_;
  std::vector<Loaded> sources_;
  std::vector<Scratch> values_, sums_, folded_;
  Scratch columns_, turned_;  // a transposed product, before and after it is turned over
};

int Sweep::add_source(const Source& source) {
  for (std::size_t i = 0; i < sources_.size(); ++i) {
    const Source& known = sources_[i];
    if (known.dense == source.dense && known.sparse.starts == source.sparse.starts &&
        known.sparse.values == source.sparse.values && known.weights == source.weights) {
      return static_cast<int>(i);
    }
  }
  sources_.push_back(source);
  return static_cast<int>(sources_.size()) - 1;
}

Sweep::Step Sweep::prepare(const Term& term) {
  const int source = add_source(term.source);
  Step step{source, term.weights, {}, {}, 1, false, term.scale, term.offset, term.cols()};
  if (!term.factor.data) return step;
  const Index k = term.factor.rows, n = term.factor.cols;
  step.space = Scratch(k, n);
  step.factor = term.factor.pack({0, k}, step.space);
  if (term.scale != 1.0) scale_rows(step.factor, term.scale, nullptr, false, step.space.target());

  const Panel& x = term.source.dense;
  if (x.col_stride == 1 || x.single) {
    step.group = best_group(rows_, k, n);
  } else {
    // Vectors along the columns of x waste no lanes, but the result must then be turned over.
    step.is_transposed =
        x.row_stride == 1 && x.col_stride >= rows_ && k * (padded(n) - n) > 32 * padded(n);
  }
  if (step.group > 1) {
    Scratch folded = folding_space(k, n);
    step.factor = fold(step.factor, step.group, folded);
    step.space = std::move(folded);
  }
  return step;
}

int Sweep::add(const Tall& tall) {
  Formula formula{{}, cols_of(tall), is_bare(tall)};
  for (const Term& term : tall) formula.steps.push_back(prepare(term));
  formulas_.push_back(std::move(formula));
  return static_cast<int>(formulas_.size()) - 1;
}

bool Sweep::is_strided(int x) const {
  const Formula& formula = formulas_[x];
  const Source& source = sources_[formula.steps[0].source];
  return formula.is_source && !source.dense.single && !source.dense.has_vector_rows();
}

void Sweep::inner(int x, int y, Output out, bool symmetric) {
  // The right operand is read as vectors. Give that part to the one that needs no packing, or
  // else to the one that wastes fewer lanes.
  const Index m = formulas_[x].cols, n = formulas_[y].cols;
  const bool swap = is_strided(x) != is_strided(y) ? is_strided(y) : padded(m) * n < m * padded(n);
  if (swap) {
    inners_.push_back({y, x, {out.data, out.col_stride, out.row_stride}, symmetric});
  } else {
    inners_.push_back({x, y, out, symmetric});
  }
}

Index Sweep::widest_transposed() const {
  Index widest = 0;
  for (const Formula& formula : formulas_) {
    for (const Step& step : formula.steps) {
      if (step.is_transposed) widest = std::max(widest, step.cols);
    }
  }
  return widest;
}

std::vector<Panel> Sweep::streams() const {
  std::vector<Panel> panels;
  Index bytes = 0;
  const auto add = [&](const Panel& panel) {
    if (!panel.data || std::count(panels.begin(), panels.end(), panel)) return;
    panels.push_back(panel);
    bytes += panel.bytes();
  };
  for (const Source& source : sources_) {
    if (!source.is_sparse()) add(source.dense);
  }
  for (const Formula& formula : formulas_) {
    for (const Step& step : formula.steps) add(Panel::of(step.weights, rows_, 1));
  }
  // A store waits for its line to be read.
  for (const Request& request : row_dots_) add(Panel::of(request.out.data, rows_, 1));
  for (const auto& [x, y, out, symmetric] : stores_) {
    add({out.data, rows_, formulas_[x].cols, out.row_stride, out.col_stride});
  }
  if (bytes <= kCachedBytes) panels.clear();
  return panels;
}

Index Sweep::block_height() const {
  constexpr Index kBlockNumbers = 6144;  // 48 KiB
  constexpr Index kUnit = 48;            // a multiple of every full tile's height
  Index cols = 0;
  bool by_columns = false;
  for (const Source& source : sources_) {
    cols += source.dense.cols;
    by_columns |= source.dense.col_stride != 1;
  }
  for (const Formula& formula : formulas_) cols += formula.is_source ? 0 : formula.cols;
  // Column-major input needs longer runs in each column to be read at full speed.
  const Index units = std::clamp<Index>(kBlockNumbers / (kUnit * cols), by_columns ? 3 : 1, 6);
  return std::min(rows_, kUnit * units);
}

Index Sweep::work_per_row() const {
  constexpr Index kRead = 8;  // a number read from memory, in multiply-adds
  Index work = 0;
  for (const Source& source : sources_) {
    const Index reads = source.is_sparse() ? 1 + source.sparse.starts[rows_] / rows_ : 1;
    work += kRead * reads * source.dense.cols;
  }
  for (const Formula& formula : formulas_) {
    for (const Step& step : formula.steps) {
      work += step.cols * (step.factor.data ? sources_[step.source].dense.cols : 1);
    }
  }
  for (const Request& inner : inners_) work += formulas_[inner.x].cols * formulas_[inner.y].cols;
  return work;
}

bool Sweep::run() const {
  const Index height = block_height();
  const Worker total = reduce_rows(rows_, work_per_row(), [&] { return Worker(*this, height); });
  total.write_sums();
  return total.finite;
}

}  // namespace lrpd
