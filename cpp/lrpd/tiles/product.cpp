#include "lrpd/tiles/product.hpp"

#include <array>
#include <utility>

namespace lrpd {
namespace {

// Three quarters of the registers hold sums; the rest hold a row of b and an entry of a.
constexpr int kAccumulators = kRegisters * 3 / 4;
constexpr int kMaxVectors = kRegisters == 32 ? 4 : 3;
constexpr int kMaxRows = 8;

constexpr int tallest_tile(int vectors) { return std::min(kMaxRows, kAccumulators / vectors); }

// A strip of the result, `Vectors` wide, in `count` tiles of `Rows` rows.
template <int Rows, int Vectors>
void run_tiles(const Block& a, const Block& b, Target out, const ProductOptions& options,
               Index first_row, Index count, Prefetcher& prefetcher) {
  const Index depth = a.cols, a_row = a.row_stride, a_step = a.col_stride, b_step = b.row_stride;
  const double* const weights = options.weights;
  const bool accumulate = options.accumulate;
  for (Index top = first_row; top < first_row + count * Rows; top += Rows) {
    Vec sums[Rows][Vectors] = {};
    Prefetcher::Cursor ahead = prefetcher.take(depth);
    const double* left = a.row(top);
    const double* right = b.data;
    const double* const end = right + depth * b_step;
    do {
      ahead.step();
      Vec row[Vectors];
#pragma GCC unroll 8
      for (int j = 0; j < Vectors; ++j) row[j] = load(right + j * kLanes);
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i) {
        const double entry = left[i * a_row];
#pragma GCC unroll 8
        for (int j = 0; j < Vectors; ++j) sums[i][j] += entry * row[j];
      }
      left += a_step;
      right += b_step;
    } while (right != end);

    const auto write = [&](auto combine) __attribute__((always_inline)) {
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i) {
        double* to = out.row(top + i);
#pragma GCC unroll 8
        for (int j = 0; j < Vectors; ++j, to += kLanes) store(to, combine(i, sums[i][j], to));
      }
    };
    const double* w = weights ? weights + top : nullptr;
    if (w && accumulate) {
      write([&](int i, Vec sum, const double* to) { return w[i] * sum + load(to); });
    } else if (w) {
      write([&](int i, Vec sum, const double*) { return w[i] * sum; });
    } else if (accumulate) {
      write([](int, Vec sum, const double* to) { return sum + load(to); });
    } else {
      write([](int, Vec sum, const double*) { return sum; });
    }
  }
}

using Tiles = decltype(&run_tiles<1, 1>);

template <int... Slot>
constexpr std::array<Tiles, sizeof...(Slot)> tile_table(std::integer_sequence<int, Slot...>) {
  return {run_tiles<std::min(Slot % kMaxRows + 1, tallest_tile(Slot / kMaxRows + 1)),
                    Slot / kMaxRows + 1>...};
}

Tiles tiles_of(Index rows, Index vectors) {
  static constexpr auto table =
      tile_table(std::make_integer_sequence<int, kMaxRows * kMaxVectors>());
  return table[(vectors - 1) * kMaxRows + rows - 1];
}

}  // namespace

void multiply(Block a, Block b, Target out, ProductOptions options, Prefetcher& prefetcher) {
  // Both directions are split evenly, since a thin remainder tile would leave the units idle.
  Index vectors_left = ceil_div(b.cols, kLanes);
  Index cols_done = 0;
  for (Index strips = ceil_div(vectors_left, kMaxVectors); strips > 0; --strips) {
    const Index vectors = ceil_div(vectors_left, strips);
    cols_done += vectors * kLanes;
    const Index rows = options.upper ? std::min(a.rows, cols_done) : a.rows;
    const Index tiles = ceil_div(rows, tallest_tile(static_cast<int>(vectors)));
    const Index height = rows / tiles, taller = rows % tiles;
    if (taller > 0) tiles_of(height + 1, vectors)(a, b, out, options, 0, taller, prefetcher);
    tiles_of(height, vectors)(a, b, out, options, taller * (height + 1), tiles - taller,
                              prefetcher);
    b.data += vectors * kLanes;
    out.data += vectors * kLanes;
    vectors_left -= vectors;
  }
}

}  // namespace lrpd
