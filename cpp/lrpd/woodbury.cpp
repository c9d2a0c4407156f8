#include "lrpd/woodbury.hpp"

#include "lrpd/sweep.hpp"

namespace lrpd {

bool apply(const DiagonalPlusLowRank& matrix, const Panel& x, Output out) {
  const Index rank = matrix.factor.cols;
  std::vector<double> coordinates(rank * x.cols), mixed(rank * x.cols);
  Sweep reduce(x.rows);
  reduce.inner(reduce.add({{{matrix.factor}}}), reduce.add({{{x}, matrix.weights}}),
               {coordinates.data(), x.cols}, false);
  reduce.run();

  Sweep mix(rank);
  mix.store(mix.add({{{matrix.core}, nullptr, Panel::of(coordinates.data(), rank, x.cols)}}),
            {mixed.data(), x.cols});
  mix.run();

  Tall result{{{matrix.factor}, matrix.weights, Panel::of(mixed.data(), rank, x.cols)}};
  if (matrix.scale != 0.0) result.push_back({{x}, matrix.diagonal, {}, matrix.scale});
  Sweep expand(x.rows);
  expand.store(expand.add(result), out);
  return expand.run();
}

}  // namespace lrpd
