// The kernels of separate series. A row of `dynamics` has the fields of `Dynamics`.
#pragma once

#include "bindings/arrays.hpp"
#include "bindings/gil.hpp"
#include "lrpd/diagonals/series.hpp"

namespace lrpd::bindings {

inline SeriesTable to_table(py::handle values) {
  const Panel panel = to_panel(values);
  return {to_contiguous<double>(values, panel.rows * panel.cols), panel.rows, panel.cols};
}

inline std::vector<Dynamics> to_dynamics(py::handle dynamics) {
  std::vector<Dynamics> rows(to_panel(dynamics).rows);
  const Index size = rows.size() * sizeof(Dynamics) / sizeof(double);
  const double* d = to_contiguous<double>(dynamics, size);
  for (Dynamics& row : rows) row = {d[0], d[1], d[2], d[3], d[4], d[5], d[6], d[7]}, d += 8;
  return rows;
}

inline void bind_series(py::module_& module) {
  using H = py::handle;
  module.def("score_series", [](H values, H candidates, H squares, H logs) {
    const SeriesTable table = to_table(values);
    const std::vector<Dynamics> rows = to_dynamics(candidates);
    const Index size = rows.size();
    double* sums = to_writable(squares, size * table.count);
    double* log_sums = to_writable(logs, size * table.count);
    without_gil([&] { score_series(table, rows.data(), size, sums, log_sums); });
  });
  module.def("smooth_series", [](H values, H dynamics, H means, H variances) {
    const SeriesTable table = to_table(values);
    const std::vector<Dynamics> rows = to_dynamics(dynamics);
    require(static_cast<Index>(rows.size()) == table.count, "expected a row for each series");
    double* centres = to_writable(means, table.steps * table.count);
    double* spreads = to_writable(variances, table.steps * table.count);
    without_gil([&] { smooth_series(table, rows.data(), centres, spreads); });
  });
}

}  // namespace lrpd::bindings
