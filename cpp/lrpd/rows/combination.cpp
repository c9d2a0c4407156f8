#include "lrpd/rows/combination.hpp"

#include "lrpd/rows/parallel.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

struct Combiner {
  static constexpr Index kLength = 480;  // a run of each row that memory serves at full speed
  static constexpr Index kFollowed = 6;  // rows that the processor itself fetches ahead

  Panel weights, columns;
  double* out;
  bool accumulate;
  Scratch packed{columns.cols, kLength}, result{weights.rows, kLength};
  Prefetcher prefetcher{};

  void run(Rows range) {
    const Index dim = columns.rows;
    const Block left = view(weights, {0, weights.rows});
    for_each_block(range, kLength, dim, [&](Rows block, Rows next) {
      prefetcher.start_block();
      if (weights.rows + weights.cols > kFollowed) {
        prefetch(columns, next, prefetcher);
        prefetch(Panel::of(out, weights.rows, dim).transposed(), next, prefetcher);
      }
      const Panel right = columns.part(block).transposed();
      const Rows all{0, right.rows};
      if (right.has_vector_rows() && block.size() % kLanes == 0) {
        return multiply(left, view(right, all), {out + block.begin, dim}, {nullptr, accumulate},
                        prefetcher);
      }
      const Panel before{out + block.begin, weights.rows, block.size(), dim};
      if (accumulate) pack(before, {0, weights.rows}, result);
      multiply(left, pack(right, all, packed), result.target(), {nullptr, accumulate}, prefetcher);
      unpack(result.block(weights.rows, block.size()), {out + block.begin, dim}, nullptr);
    });
  }

  void merge(const Combiner&) {}
};

struct Mirror {
  Block centres, offsets;
  double *ahead, *behind;

  void run(Rows range) {
    for (Index n = 0; n < offsets.rows; ++n) {
      const double *centre = centres.row(n), *offset = offsets.row(n);
      double* __restrict plus = ahead + n * offsets.cols;
      double* __restrict minus = behind + n * offsets.cols;
      for (Index i = range.begin; i < range.end; ++i) {
        plus[i] = centre[i] + offset[i];
        minus[i] = centre[i] - offset[i];
      }
    }
  }

  void merge(const Mirror&) {}
};

}  // namespace

void mirror_long_rows(const Panel& centres, const Panel& offsets, double* ahead, double* behind) {
  constexpr Index kWork = 48;  // six numbers through memory
  const Rows all{0, offsets.rows};
  reduce_rows(offsets.cols, kWork * offsets.rows,
              [&] { return Mirror{view(centres, all), view(offsets, all), ahead, behind}; });
}

void combine_long_rows(const Panel& weights, const Panel& rows, double* out, bool accumulate) {
  const Index work = (weights.rows + 8) * (weights.cols + 8);
  reduce_rows(
      rows.cols, work, [&] { return Combiner{weights, rows.transposed(), out, accumulate}; },
      Combiner::kLength);
}

}  // namespace lrpd
