#include "lrpd/rows/combination.hpp"

#include "lrpd/rows/parallel.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

struct Combiner {
  static constexpr Index kLength = 480;  // a run of each row that memory serves at full speed

  Panel weights, columns;
  double* out;
  bool accumulate;
  Scratch packed{columns.cols, kLength}, result{weights.rows, kLength};
  Prefetcher idle{};

  void run(Rows range) {
    const Index dim = columns.rows;
    const Block left = view(weights, {0, weights.rows});
    for_each_block(range, kLength, dim, [&](Rows block, Rows) {
      const Panel right = columns.part(block).transposed();
      const Rows all{0, right.rows};
      if (right.has_vector_rows() && block.size() % kLanes == 0) {
        return multiply(left, view(right, all), {out + block.begin, dim}, {nullptr, accumulate},
                        idle);
      }
      const Panel before{out + block.begin, weights.rows, block.size(), dim};
      if (accumulate) pack(before, {0, weights.rows}, result);
      multiply(left, pack(right, all, packed), result.target(), {nullptr, accumulate}, idle);
      unpack(result.block(weights.rows, block.size()), {out + block.begin, dim}, nullptr);
    });
  }

  void merge(const Combiner&) {}
};

}  // namespace

void combine_long_rows(const Panel& weights, const Panel& rows, double* out, bool accumulate) {
  const Index work = (weights.rows + 8) * (weights.cols + 8);
  reduce_rows(
      rows.cols, work, [&] { return Combiner{weights, rows.transposed(), out, accumulate}; },
      Combiner::kLength);
}

}  // namespace lrpd
