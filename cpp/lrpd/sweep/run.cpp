// Carries out a sweep, which plan.cpp has planned.
#include "lrpd/rows/parallel.hpp"
#include "lrpd/sweep/plan.hpp"
#include "lrpd/sweep/sparse.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

using Request = Plan::Request;
using Formula = Plan::Formula;
using Step = Plan::Step;

// One thread's blocks, and its share of the inner products.
class Worker {
 public:
  Worker(const Plan& plan, Index height, Index first_row)
      : plan_(&plan),
        first_row_(first_row),
        height_(height),
        streams_(plan.streams()),
        gathers_(plan.gathers()),
        squares_(plan.squares.size()) {
    for (const Source& source : plan.sources) {
      // An array that is read in place needs room for its last rows only.
      const bool in_place = source.is_array() && source.dense.has_vector_rows();
      sources_.push_back({Scratch(in_place ? kLanes : height, source.dense.cols), {}});
    }
    for (const Formula& formula : plan.formulas) {
      const Index overhang = formula.steps.back().offset > 0 ? kLanes : 0;
      values_.push_back(formula.is_source     ? Scratch()
                        : formula.is_column() ? Scratch(2, height + kLanes)
                                              : Scratch(height, formula.cols + overhang));
    }
    for (const Request& inner : plan.inners) {
      sums_.emplace_back(cols(inner.x), cols(inner.y));
      folded_.push_back(plan.is_strided(inner.x) ? folding_space(height, cols(inner.y))
                                                 : Scratch());
    }
    for (const Request& dots : plan.column_dots) dots_.emplace_back(1, cols(dots.x));
    if (const Index widest = plan.widest_weighted()) weighted_ = Scratch(height, widest);
    if (const Index widest = plan.widest_transposed()) {
      columns_ = Scratch(padded(widest), height);
      turned_ = Scratch(padded(height), widest);
    }
  }

  void run(Rows range) {
    for_each_block(range, height_, plan_->rows, [&](Rows block, Rows next) {
      start_block(block, next);
      for (std::size_t i = 0; i < values_.size(); ++i) evaluate(plan_->formulas[i], values_[i]);
      for (const Request& request : plan_->row_dots) write_row_dots(request);
      for (std::size_t i = 0; i < plan_->cores.size(); ++i) write_quadratic(i);
      for (std::size_t i = 0; i < squares_.size(); ++i) add_squares(i);
      for (std::size_t i = 0; i < dots_.size(); ++i) add_column_dots(i);
      for (std::size_t i = 0; i < sums_.size(); ++i) add_inner(i);
      // Last, since a store may overwrite a source.
      for (const Request& request : plan_->stores) write_rows(request);
    });
  }

  void merge(const Worker& other) {
    finite &= other.finite;
    for (std::size_t i = 0; i < squares_.size(); ++i) squares_[i] += other.squares_[i];
    for (std::size_t i = 0; i < dots_.size(); ++i) {
      const Block theirs = other.dots_[i].block(1, cols(plan_->column_dots[i].x));
      scale_rows(theirs, 1.0, nullptr, true, dots_[i].target());
    }
    for (std::size_t i = 0; i < sums_.size(); ++i) {
      const Request& inner = plan_->inners[i];
      scale_rows(other.sums_[i].block(cols(inner.x), cols(inner.y)), 1.0, nullptr, true,
                 sums_[i].target());
    }
  }

  void write_sums() const {
    for (std::size_t n = 0; n < squares_.size(); ++n) *plan_->squares[n].out.data = squares_[n];
    for (std::size_t n = 0; n < dots_.size(); ++n) {
      const Request& dots = plan_->column_dots[n];
      for (Index j = 0; j < cols(dots.x); ++j) dots.out.data[j] = dots_[n](0, j);
    }
    for (std::size_t n = 0; n < sums_.size(); ++n) {
      const Request& inner = plan_->inners[n];
      const auto [out, row_stride, col_stride] = inner.out;
      const Block sums = sums_[n].block(cols(inner.x), cols(inner.y));
      for (Index i = 0; i < sums.rows; ++i) {
        const Index known = inner.symmetric ? i + 1 : sums.cols;
        double* const to = out + i * row_stride;
        for (Index j = 0; j < known; ++j) to[j * col_stride] = sums.row(i)[j];
        for (Index j = known; j < sums.cols; ++j) to[j * col_stride] = sums.row(j)[i];
      }
    }
  }

  bool finite = true;  // of all that was stored

 private:
  struct Loaded {
    Scratch scratch;
    Block rows;  // empty until this block needs them
  };

  Index cols(int x) const { return plan_->formulas[x].cols; }

  void start_block(Rows block, Rows next) {
    block_ = block;
    for (Loaded& source : sources_) source.rows = {};
    prefetcher_.start_block();
    if (next.size() == 0) return;
    for (const Panel& stream : streams_) prefetch(stream, next, prefetcher_);
    for (const Source& source : gathers_) {
      prefetch_sparse(source.sparse, next, source.weights, source.dense, prefetcher_);
    }
  }

  // The current rows of a source, contiguous if they are to be read as vectors.
  Block source_rows(int index, bool as_vectors) {
    const Source& source = plan_->sources[index];
    Loaded& loaded = sources_[index];
    if (loaded.rows.data) return loaded.rows;
    if (!source.is_array()) {
      const Target out = loaded.scratch.target();
      if (source.is_drawn()) {
        const Rows numbers{first_row_ + block_.begin, first_row_ + block_.end};
        fill_rows(source.draws, numbers, source.dense.cols, {out.data, out.stride});
      } else {
        multiply_sparse(source.sparse, block_, source.weights, source.dense, out, &prefetcher_);
      }
      return loaded.rows = loaded.scratch.block(block_.size(), source.dense.cols);
    }
    if (!as_vectors && !source.dense.single) return view(source.dense, block_);
    return loaded.rows = vector_rows(source.dense, block_, loaded.scratch, &prefetcher_);
  }

  Block rows_of(int x, bool as_vectors) {
    const Formula& formula = plan_->formulas[x];
    if (formula.is_source) return source_rows(formula.steps[0].source, as_vectors);
    if (formula.is_column()) return {values_[x].target().data, block_.size(), 1, 1};
    return values_[x].block(block_.size(), formula.cols);
  }

  // Whether it is a sparse product without entries in these rows, as that with a halo mostly is.
  bool is_zero(const Step& step) const {
    const Source& source = plan_->sources[step.source];
    const std::int64_t* starts = source.sparse.starts;
    return source.is_sparse() && starts[block_.begin] == starts[block_.end];
  }

  // Columns are filled from left to right, so each group overwrites its neighbour's overhang.
  void evaluate(const Formula& formula, Scratch& value) {
    if (formula.is_source) return;
    if (formula.is_column()) return evaluate_column(formula, value.target());
    Index offset = -1;
    for (const Step& step : formula.steps) {
      const bool accumulate = std::exchange(offset, step.offset) == step.offset;
      if (accumulate && is_zero(step)) continue;
      const double* weights = step.weights ? step.weights + block_.begin : nullptr;
      const Target out = value.target(offset);
      if (!accumulate && plan_->is_gathered_in_place(step)) {
        const Source& source = plan_->sources[step.source];
        multiply_sparse(source.sparse, block_, source.weights, source.dense, out, &prefetcher_);
        continue;
      }
      const Block x = source_rows(step.source, !step.factor.data);
      if (!step.factor.data) {
        scale_rows(x, step.scale, weights, accumulate, out, &prefetcher_);
      } else if (step.is_transposed && x.row_stride == 1 && !near_end(block_, plan_->rows)) {
        scale_rows(transposed_product(x, step.factor), 1.0, weights, accumulate, out, &prefetcher_);
      } else {
        multiply(x, step.factor, out, {weights, accumulate, false, step.group}, prefetcher_);
      }
    }
  }

  // The first row of `space` takes the column, and the second is work space.
  void evaluate_column(const Formula& formula, Target space) {
    double* __restrict column = space.row(0);
    std::fill_n(column, block_.size(), 0.0);
    for (const Step& step : formula.steps) {
      if (is_zero(step)) continue;
      const Block x =
          step.factor.data ? times_column(step, space.row(1)) : source_rows(step.source, false);
      const double scale = step.factor.data ? 1.0 : step.scale;
      const auto add = [&](auto stride) {
        if (const double* weights = step.weights) {
          weights += block_.begin;
          for (Index i = 0; i < x.rows; ++i) column[i] += scale * weights[i] * x.data[i * stride];
        } else {
          for (Index i = 0; i < x.rows; ++i) column[i] += scale * x.data[i * stride];
        }
      };
      x.row_stride == 1 ? add(std::integral_constant<Index, 1>{}) : add(x.row_stride);
    }
  }

  Block times_column(const Step& step, double* out) {
    const Block x = source_rows(step.source, false);
    if (step.is_transposed && x.row_stride == 1 && !near_end(block_, plan_->rows)) {
      multiply(step.factor, x.transposed(), {out, 0}, {}, prefetcher_);
    } else {
      const Block repeated{step.factor.data, x.rows, x.cols, 0};
      lrpd::dot_rows(source_rows(step.source, true), repeated, out, &prefetcher_);
    }
    return {out, x.rows, 1, 1};
  }

  // x · factor, for an x with contiguous columns.
  Block transposed_product(Block x, Block factor) {
    multiply(factor.transposed(), x.transposed(), columns_.target(), {}, prefetcher_);
    transpose(columns_.block(factor.cols, x.rows), turned_.target(), &prefetcher_);
    return turned_.block(x.rows, factor.cols);
  }

  // The right operand of a sum over the rows.
  Block weighted_rows(const Request& request) {
    const Block y = rows_of(request.y, true);
    if (!request.weights) return y;
    scale_rows(y, 1.0, request.weights + block_.begin, false, weighted_.target(), &prefetcher_);
    return weighted_.block(y.rows, y.cols);
  }

  void add_inner(std::size_t n) {
    const Request& inner = plan_->inners[n];
    const Block y = weighted_rows(inner);
    const Block x = rows_of(inner.x, false).transposed();
    const bool may_fold = x.col_stride == 1 && plan_->is_strided(inner.x);
    const Index group = may_fold ? best_group(x.rows, y.rows, y.cols) : 1;
    multiply(x, fold(y, group, folded_[n], &prefetcher_), sums_[n].target(),
             {nullptr, true, inner.symmetric, group}, prefetcher_);
  }

  void add_column_dots(std::size_t n) {
    const Request& dots = plan_->column_dots[n];
    lrpd::add_column_dots(rows_of(dots.x, true), weighted_rows(dots), dots_[n].target().data,
                          &prefetcher_);
  }

  void add_squares(std::size_t n) {
    const int x = plan_->squares[n].x;
    const Block rows = rows_of(x, false);
    const bool by_columns = rows.row_stride == 1 && rows.cols > 1 && !near_end(block_, plan_->rows);
    squares_[n] += sum_squares(by_columns ? rows.transposed() : rows_of(x, true), &prefetcher_);
  }

  void write_row_dots(const Request& request) {
    Block x = rows_of(request.x, false), y = rows_of(request.y, false);
    if (x.row_stride != 1 || y.row_stride != 1) {
      x = rows_of(request.x, true);
      y = rows_of(request.y, true);
    }
    lrpd::dot_rows(x, y, request.out.data + block_.begin, &prefetcher_);
    shift(request);
  }

  void write_quadratic(std::size_t n) {
    const Request& request = plan_->quadratics[n];
    plan_->cores[n](rows_of(request.x, true), request.out.data + block_.begin, prefetcher_);
    shift(request);
  }

  void shift(const Request& request) {
    double* const out = request.out.data;
    const auto [number, entries, floor] = request.shift;
    for (Index i = block_.begin; i < block_.end; ++i) {
      out[i] = std::max(out[i] + (entries ? number + entries[i] : number), floor);
    }
  }

  void write_rows(const Request& request) {
    const Block x = rows_of(request.x, false);
    const Output& out = request.out;
    double* to = out.data + block_.begin * out.row_stride;
    if (to == x.data) return;
    finite &= unpack(x, {to, out.row_stride, out.col_stride}, &prefetcher_);
  }

  const Plan* plan_;
  Index first_row_;  // of this process
  Index height_;
  std::vector<Panel> streams_;
  std::vector<Source> gathers_;
  std::vector<double> squares_;
  Rows block_{};
  Prefetcher prefetcher_;
  std::vector<Loaded> sources_;
  std::vector<Scratch> values_, sums_, dots_, folded_;
  Scratch weighted_;
  Scratch columns_, turned_;  // a transposed product, before and after it is turned over
};

// Calls visit(x) on each number that a sweep has summed over the rows.
template <class Visit>
void for_each_sum(const Plan& plan, Visit visit) {
  const auto cols = [&](int x) { return plan.formulas[x].cols; };
  for (const Request& square : plan.squares) visit(*square.out.data);
  for (const Request& dots : plan.column_dots) {
    for (Index j = 0; j < cols(dots.x); ++j) visit(dots.out.data[j]);
  }
  for (const Request& inner : plan.inners) {
    // In the order of memory: the plan may have swapped the sides, on this process alone.
    auto [out, slow, fast] = inner.out;
    Index outer = cols(inner.x), length = cols(inner.y);
    if (slow < fast) std::swap(slow, fast), std::swap(outer, length);
    for (Index i = 0; i < outer; ++i) {
      for (Index j = 0; j < length; ++j) visit(out[i * slow + j * fast]);
    }
  }
}

// All sums go in one message, with whether the stores were `finite`.
bool add_over(const Communicator& comm, const Plan& plan, bool finite) {
  std::vector<double> sums{finite ? 0.0 : 1.0};
  for_each_sum(plan, [&](double sum) { sums.push_back(sum); });
  comm.add(sums.data(), static_cast<Index>(sums.size()));
  const double* next = sums.data();
  for_each_sum(plan, [&](double& sum) { sum = *++next; });
  return sums[0] == 0.0;
}

}  // namespace

bool Sweep::run(const Communicator& comm) && {
  const Plan plan(std::move(*this));
  const Index height = plan.block_height(), first_row = comm.first_row();
  const Worker total =
      reduce_rows(plan.rows, plan.work_per_row(), [&] { return Worker(plan, height, first_row); });
  total.write_sums();
  return comm.is_alone() ? total.finite : add_over(comm, plan, total.finite);
}

}  // namespace lrpd
