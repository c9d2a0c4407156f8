// The kernels of block-diagonal and of locally correlated matrices. Each process has whole blocks,
// so none of them communicates.
#pragma once

#include "bindings/arrays.hpp"
#include "bindings/gil.hpp"
#include "lrpd/blocks/blocks.hpp"
#include "lrpd/blocks/sensors.hpp"
#include "lrpd/diagonals/neighbours.hpp"

namespace lrpd::bindings {

// The shape of some blocks, and other arrays of that shape.
struct BlockArrays : BlockShape {
  explicit BlockArrays(py::handle blocks) {
    const Panel panel = to_panel(blocks);
    require(panel.cols > 0 && panel.rows % panel.cols == 0, "expected whole blocks");
    count = panel.rows / panel.cols, size = panel.cols;
  }

  Index rows() const { return count * size; }
  const double* read(py::handle array) const { return to_contiguous<double>(array, rows() * size); }
  double* written(py::handle array) const { return to_writable(array, rows() * size); }

  // (rows, owners), which were checked when the tuple was made.
  BlockSensors sensors(py::handle object) const {
    PyObject** field = fields(object, 2);
    const Csr C = to_csr(field[0], rows());
    return {*this, C, to_contiguous<std::int64_t>(field[1], C.rows)};
  }
};

// Converts the arguments while it has the GIL.
template <class Kernel, class... Arguments>
auto released(Kernel kernel, const Arguments&... arguments) {
  return without_gil([&] { return kernel(arguments...); });
}

inline void bind_blocks(py::module_& module) {
  using H = py::handle;
  module.def("multiply_blocks", [](H left, H right, H out) {
    const BlockArrays like(out);
    released(multiply_blocks, like, like.read(left), like.read(right), like.written(out));
  });
  module.def("sandwich_blocks", [](H outer, H middle, H out) {
    const BlockArrays like(out);
    released(sandwich_blocks, like, like.read(outer), like.read(middle), like.written(out));
  });
  module.def("invert_blocks", [](H blocks, H out) {
    const BlockArrays like(out);
    return released(invert_blocks, like, like.read(blocks), like.written(out));
  });
  module.def("root_blocks", [](H blocks, H out) {
    const BlockArrays like(out);
    released(root_blocks, like, like.read(blocks), like.written(out));
  });
  module.def("diagonalize_blocks", [](H blocks, H values, H vectors) {
    const BlockArrays like(blocks);
    released(diagonalize_blocks, like, like.read(blocks), to_writable(values, like.rows()),
             like.written(vectors));
  });
  module.def("block_extent", [](H blocks) {
    const BlockArrays like(blocks);
    const EigenvalueRange range = released(block_extent, like, like.read(blocks));
    return std::pair{range.least, range.most};
  });
  module.def("outer_blocks", [](H x, H y, H base, H out) {
    const BlockArrays like(out);
    const Index cols = to_panel(x).cols, size = like.rows() * cols;
    released(outer_blocks, like, to_contiguous<double>(x, size), to_contiguous<double>(y, size),
             cols, base.is_none() ? nullptr : like.read(base), like.written(out));
  });
  module.def("condition_blocks", [](H given, H blocks, H noise, H gains, H seen, H precision,
                                    H left, H lowered) {
    const BlockArrays like(blocks);
    const BlockSensors sensors = like.sensors(given);
    const Index count = sensors.rows.rows;
    return released(condition_blocks, sensors, like.read(blocks),
                    to_contiguous<double>(noise, count), to_writable(gains, count * like.size),
                    to_writable(seen, count * like.size), to_writable(precision, count),
                    like.written(left), like.written(lowered));
  });
  module.def("decorrelate", [](H given, H blocks, H gains, H values, bool transposed) {
    const BlockSensors sensors = BlockArrays(blocks).sensors(given);
    const Index count = sensors.rows.rows, cols = to_panel(values).cols;
    released(decorrelate, sensors, to_contiguous<double>(gains, count * sensors.shape.size),
             to_writable(values, count * cols), cols, transposed);
  });
  module.def("spread_back", [](H given, H blocks, H seen, H values, H out) {
    const BlockArrays like(blocks);
    const BlockSensors sensors = like.sensors(given);
    const Index count = sensors.rows.rows, cols = to_panel(values).cols;
    released(spread_back, sensors, to_contiguous<double>(seen, count * like.size),
             to_contiguous<double>(values, count * cols), cols,
             to_writable(out, like.rows() * cols));
  });
  module.def("explained_by_neighbours", [](H covariances, H observations, H variances, H out) {
    const Index count = to_panel(variances).rows;
    const Csr G = to_csr(covariances, count), W = to_csr(observations, count);
    require(W.rows == count, "expected a square matrix");
    released(explained_by_neighbours, G, W, to_contiguous<double>(variances, count),
             to_writable(out, G.rows));
  });
}

}  // namespace lrpd::bindings
