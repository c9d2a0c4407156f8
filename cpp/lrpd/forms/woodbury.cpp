#include "lrpd/forms/woodbury.hpp"

#include "lrpd/rows/parallel.hpp"
#include "lrpd/sweep/sweep.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

// With z = x[j] − centre, sums scale · zᵀ diag(diagonal) z and zᵀ W L for each row j of x.
class Offsets {
 public:
  Offsets(const DiagonalPlusLowRank& matrix, const Panel& x, const double* centre)
      : squares(x.rows),
        along(x.rows, matrix.factor.cols),
        matrix_(&matrix),
        x_(x),
        centre_(centre),
        offsets_(x.rows, std::min(kHeight, x.cols)),
        packed_(matrix.factor.has_vector_rows() ? kLanes : kHeight, matrix.factor.cols) {}

  void run(Rows range) {
    const Panel& factor = matrix_->factor;
    for_each_block(range, kHeight, factor.rows, [&](Rows block, Rows next) {
      prefetcher_.start_block();
      if (factor.bytes() > kCachedBytes) look_ahead(next);
      const Panel points = x_.transposed().part(block).transposed();
      const Block offsets = pack(points, {0, x_.rows}, offsets_, &prefetcher_);
      const Index whole = block.size() / kLanes * kLanes;
      for (Index j = 0; j < x_.rows; ++j) {
        double* row = offsets_.target().row(j);
        squares[j] += weigh<kLanes>({block.begin, block.begin + whole}, row) +
                      weigh<1>({block.begin + whole, block.end}, row + whole);
      }
      multiply(offsets, vector_rows(factor, block, packed_), along.target(), {nullptr, true},
               prefetcher_);
    });
  }

  void merge(const Offsets& other) {
    for (Index j = 0; j < x_.rows; ++j) squares[j] += other.squares[j];
    scale_rows(other.along.block(x_.rows, matrix_->factor.cols), 1.0, nullptr, true,
               along.target());
  }

  std::vector<double> squares;
  Scratch along;

 private:
  static constexpr Index kHeight = 144;

  void look_ahead(Rows next) {
    prefetch(matrix_->factor, next, prefetcher_);
    prefetch(x_.transposed(), next, prefetcher_);
    for (const double* vector : {centre_, matrix_->diagonal}) {
      if (vector) prefetch(Panel::of(vector, x_.cols, 1), next, prefetcher_);
    }
  }

  // Turns x into W z, and returns its part of the squares.
  template <int Lanes>
  double weigh(Rows rows, double* x) const {
    using Wide = Simd<Lanes>;
    const double scale = matrix_->scale, *diagonal = matrix_->diagonal, *weights = matrix_->weights;
    typename Wide::Vec sum{};
    for (Index i = rows.begin; i < rows.end; i += Lanes, x += Lanes) {
      const auto z = Wide::load(x) - Wide::load(centre_ + i);
      sum += z * (diagonal ? scale * Wide::load(diagonal + i) * z : scale * z);
      Wide::store(x, weights ? Wide::load(weights + i) * z : z);
    }
    return sum_lanes<Lanes>(sum);
  }

  const DiagonalPlusLowRank* matrix_;
  Panel x_;
  const double* centre_;
  Scratch offsets_, packed_;
  Prefetcher prefetcher_;
};

}  // namespace

bool apply(const DiagonalPlusLowRank& matrix, const Panel& x, Output out,
           const Communicator& comm) {
  const Index rank = matrix.factor.cols;
  std::vector<double> coordinates(rank * x.cols), mixed(rank * x.cols);
  Sweep reduce{x.rows};
  reduce.inner(reduce.add({{{matrix.factor}}}), reduce.add({{{x}, matrix.weights}}),
               {coordinates.data(), x.cols}, false);
  std::move(reduce).run(comm);

  Sweep mix{rank};
  mix.store(mix.add({{{matrix.core}, nullptr, Panel::of(coordinates.data(), rank, x.cols)}}),
            {mixed.data(), x.cols});
  std::move(mix).run(Communicator{});

  Tall result{{{matrix.factor}, matrix.weights, Panel::of(mixed.data(), rank, x.cols)}};
  if (matrix.scale != 0.0) result.push_back({{x}, matrix.diagonal, {}, matrix.scale});
  Sweep expand{x.rows};
  expand.store(expand.add(std::move(result)), out);
  return std::move(expand).run(comm);
}

void quadratic_form(const DiagonalPlusLowRank& matrix, const Panel& x, const double* centre,
                    double* out, const Communicator& comm) {
  constexpr Index kPoints = 48;
  const Index rank = matrix.factor.cols;
  Scratch packed(rank, rank), mixed(std::min(kPoints, x.rows), rank);
  const Block middle = pack(matrix.core, {0, rank}, packed);
  Prefetcher idle;
  for (Index first = 0; first < x.rows; first += kPoints) {
    const Panel points = x.part({first, std::min(first + kPoints, x.rows)});
    Offsets sums = reduce_rows(x.cols, (points.rows + 8) * (rank + 8),
                               [&] { return Offsets(matrix, points, centre); });
    const Block along = sums.along.block(points.rows, rank);
    if (!comm.is_alone()) {
      std::vector<double>& all = sums.squares;
      all.resize(points.rows * (1 + rank));
      unpack(along, {all.data() + points.rows, rank}, nullptr);
      comm.add(all.data(), points.rows * (1 + rank));
      pack(Panel::of(all.data() + points.rows, points.rows, rank), {0, points.rows}, sums.along);
    }
    multiply(along, middle, mixed.target(), {}, idle);
    dot_rows(along, mixed.block(points.rows, rank), out + first);
    for (Index j = 0; j < points.rows; ++j) out[first + j] += sums.squares[j];
  }
  comm.share(out, x.rows);
}

}  // namespace lrpd
