#include "lrpd/tiles/product.hpp"

#include <array>
#include <tuple>
#include <utility>

#include "lrpd/simd/groups.hpp"
#include "lrpd/tiles/rows.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {
namespace {

// Three quarters of the registers hold sums; the rest hold a row of b and an entry of a.
constexpr int kAccumulators = kRegisters * 3 / 4;
constexpr int kMaxVectors = kRegisters == 32 ? 4 : 3;
constexpr int kMaxRows = 8;
constexpr int kMaxGroup = std::min(4, kLanes);
constexpr int kMaxFoldedVectors = kRegisters == 32 ? 5 : 3;

constexpr int tallest_tile(int vectors) { return std::min(kMaxRows, kAccumulators / vectors); }

// A folded operand is one strip. If its vectors were even in number, half the group would do.
constexpr bool has_tile(Index vectors, Index group) {
  return group == 1 ? vectors <= kMaxVectors : vectors <= kMaxFoldedVectors && vectors % 2 == 1;
}

// The first group is the short one, so that no step reads past the end of a row of a.
constexpr Index first_group(Index depth, Index group) { return ((depth - 1) & (group - 1)) + 1; }

// A strip of the result, from `Vectors` vectors of b, in `count` tiles of `Rows` rows. A `Lower`
// tile is a whole square, from an a with contiguous columns. It skips what is above the diagonal.
template <int Rows, int Vectors, int Group, bool Lower = false>
void run_tiles(const Block& a, const Block& b, Target out, const ProductOptions& options,
               Index first_row, Index count, Prefetcher& prefetcher) {
  constexpr int kResults = ceil_div(Vectors, Group);
  // Loads of eight lanes are slow enough to hold up a triangle, so there one serves two rows of a.
  constexpr int kPaired = Lower && kLanes == 8 ? Rows / 2 * 2 : 0;
  const Index a_row = Lower ? 1 : a.row_stride, a_step = Group > 1 ? Group : a.col_stride;
  const Index first_step = Group > 1 ? first_group(a.cols, Group) : a_step;
  const Index depth = b.rows, b_step = b.row_stride;
  const double* const weights = options.weights;
  const bool accumulate = options.accumulate;
  Cursor ahead = prefetcher.take(count * depth, Rows * Vectors + (Lower ? 0 : Rows) + Vectors + 4);
  for (Index top = first_row; top < first_row + count * Rows; top += Rows) {
    Vec sums[Rows][Vectors] = {};
    const double* left = a.row(top);
    const double* right = b.data;
    const double* const end = right + depth * b_step;
    Index step = first_step;
    do {
      ahead.step();
      Vec row[Vectors];
#pragma GCC unroll 16
      for (int j = 0; j < Vectors; ++j) row[j] = load(right + j * kLanes);
#pragma GCC unroll 16
      for (int i = 0; i < Rows; ++i) {
        const Vec entries =
            i < kPaired ? repeated<2>(left + i / 2 * 2) : repeated<Group>(left + i * a_row);
        const int needed = Lower ? i / kLanes + 1 : Vectors;
#pragma GCC unroll 16
        for (int j = 0; j < needed; ++j) {
          sums[i][j] += entries * (i < kPaired && i % 2 ? swap_pairs(row[j], kEachLane) : row[j]);
        }
      }
      left += std::exchange(step, a_step);
      right += b_step;
    } while (right != end);

#pragma GCC unroll 16
    for (int i = 0; i < Rows; ++i) add_groups<Group, Vectors>(sums[i]);
#pragma GCC unroll 16
    for (int i = 0; i < kPaired; i += 2) {
      for (int j = 0; j < Vectors; ++j) uncross(sums[i][j], sums[i + 1][j], kEachLane);
    }
    const auto write = [&](auto combine) __attribute__((always_inline)) {
      double* to = out.row(top);
#pragma GCC unroll 16
      for (int i = 0; i < Rows; ++i, to += out.stride) {
#pragma GCC unroll 16
        for (int j = 0; j < kResults; ++j) {
          store(to + j * kLanes, combine(i, sums[i][j], to + j * kLanes));
        }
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

using Tiles = decltype(&run_tiles<1, 1, 1>);

constexpr int kShapes = kMaxRows * kMaxFoldedVectors;

template <int Slot>
constexpr Tiles tiles_in_slot() {
  constexpr int rows = Slot % kMaxRows + 1, vectors = Slot % kShapes / kMaxRows + 1;
  constexpr int group = 1 << Slot / kShapes;
  if constexpr (has_tile(vectors, group) && rows <= tallest_tile(vectors)) {
    return run_tiles<rows, vectors, group>;
  }
  return nullptr;
}

template <int... Slot>
constexpr std::array<Tiles, sizeof...(Slot)> tile_table(std::integer_sequence<int, Slot...>) {
  return {tiles_in_slot<Slot>()...};
}

Tiles tiles_of(Index rows, Index vectors, Index group) {
  static constexpr auto table =
      tile_table(std::make_integer_sequence<int, (kMaxGroup / 2 + 1) * kShapes>());
  return table[group / 2 * kShapes + (vectors - 1) * kMaxRows + rows - 1];
}

// For a square of one to two vectors' width, whose triangle just fits into the registers.
template <int... Extra>
Tiles lower_tile(Index size, std::integer_sequence<int, Extra...>) {
  static constexpr Tiles table[] = {run_tiles<kLanes + 1 + Extra, 2, 1, true>...};
  return table[size - kLanes - 1];
}

// Division is several times faster in 32 bits.
Index divided(Index a, Index b) {
  return (a | b) >> 32 ? a / b : static_cast<std::uint32_t>(a) / static_cast<std::uint32_t>(b);
}

// `total` in the fewest parts of at most `most`. They are even, since a thin remainder would leave
// the units idle: `larger` of them have size + 1, and the `smaller` others have `size`.
struct Split {
  Index size, larger, smaller;

  Split(Index total, Index most) {
    const Index parts = divided(total + most - 1, most);
    size = divided(total, parts);
    larger = total - size * parts;
    smaller = parts - larger;
  }
};

// `count` strips of the result, each from `vectors` vectors of b. Moves b and `out` past them.
void run_strips(const Block& a, Block& b, Target& out, const ProductOptions& options, Index vectors,
                Index count, Prefetcher& prefetcher) {
  if (count == 0) return;
  const auto [height, taller, others] = Split(a.rows, tallest_tile(static_cast<int>(vectors)));
  for (; count > 0; --count, b.data += vectors * kLanes, out.data += vectors * kLanes) {
    if (taller > 0) {
      tiles_of(height + 1, vectors, options.group)(a, b, out, options, 0, taller, prefetcher);
    }
    tiles_of(height, vectors, options.group)(a, b, out, options, taller * (height + 1), others,
                                             prefetcher);
  }
}

// The lower triangle of a square product. Each strip of columns begins with a staircase, and is of
// full tiles below that.
void multiply_lower(const Block& a, const Block& b, Target out, const ProductOptions& options,
                    Prefetcher& prefetcher) {
  for (Index left = 0; left < a.rows; left += kMaxVectors * kLanes) {
    Index top = left;
    for (Index vectors = 2; vectors <= kMaxVectors && top < a.rows; ++vectors) {
      const Index right = std::min(left + vectors * kLanes, a.rows);
      const Index bottom = vectors == kMaxVectors ? a.rows : right;
      const Block rows = a.part(top, bottom - top);
      const Block cols{b.data + left, b.rows, right - left, b.row_stride};
      const Target corner{out.row(top) + left, out.stride};
      if (top == left && a.row_stride == 1 && rows.rows > kLanes) {
        lower_tile(rows.rows, kEachLane)(rows, cols, corner, options, 0, 1, prefetcher);
      } else {
        multiply(rows, cols, corner, options, prefetcher);
      }
      top = bottom;
    }
  }
}

template <int Group>
Block fold_by(Block b, Scratch& space, Prefetcher* prefetcher) {
  const Index rows = ceil_div(b.rows, Group), cols = b.cols * Group;
  Cursor ahead = row_cursor(prefetcher, rows, 2 * cols);
  Index count = first_group(b.rows, Group);
  for (Index row = 0, k = 0; row < rows; ++row, k += std::exchange(count, Group)) {
    ahead.step();
    for (Index j = 0; j < b.cols; j += kLanes) {
      Vec group[Group];
      for (int i = 0; i < Group; ++i) group[i] = i < count ? load(b.row(k + i) + j) : Vec{};
      interleave<Group>(group);
      for (int i = 0; i < Group; ++i) {
        const Index col = j * Group + i * kLanes;
        if (col < cols) store(space.target().row(row) + col, group[i]);
      }
    }
  }
  return space.block(rows, cols);
}

}  // namespace

void multiply(Block a, Block b, Target out, ProductOptions options, Prefetcher& prefetcher) {
  if (std::exchange(options.lower, false) && options.group == 1) {
    return multiply_lower(a, b, out, options, prefetcher);
  }
  // A tile of a column-major matrix reads a new page at each step, and few pages are kept at hand.
  constexpr Index kPage = 512, kPages = 24;
  if (b.rows > kPages && options.group == 1 && std::max(a.col_stride, b.row_stride) > 8 * kPage) {
    const Index depth = Split(b.rows, kPages - 1).size + 1;
    for (Index k = 0; k < b.rows; k += depth, options.accumulate = true) {
      const Index count = std::min(depth, b.rows - k);
      multiply(a.transposed().part(k, count).transposed(), b.part(k, count), out, options,
               prefetcher);
    }
    return;
  }
  const auto [vectors, wider, others] =
      Split(ceil_div(b.cols, kLanes), options.group > 1 ? kMaxFoldedVectors : kMaxVectors);
  run_strips(a, b, out, options, vectors + 1, wider, prefetcher);
  run_strips(a, b, out, options, vectors, others, prefetcher);
}

Index best_group(Index m, Index k, Index n) {
  // In vector instructions, for each row of the result.
  constexpr double kStep = 1.5;  // the load from a, and a share of the loop
  double least = k * (ceil_div(n, kLanes) + kStep);
  const double folding = 3.0 * k * n / m;
  Index best = 1;
  for (Index group = 2; group <= std::min<Index>(kMaxGroup, k); group *= 2) {
    const Index vectors = ceil_div(n * group, kLanes);
    const Index additions = ceil_div(vectors, 2) + (group > 2 ? ceil_div(vectors, 4) : 0);
    const double cost = ceil_div(k, group) * (vectors + kStep) + 3 * additions + folding;
    if (has_tile(vectors, group) && cost < least) std::tie(least, best) = std::pair(cost, group);
  }
  return best;
}

Scratch folding_space(Index k, Index n) {
  return Scratch(ceil_div(k, 2), std::min<Index>(n * kMaxGroup, kMaxFoldedVectors * kLanes));
}

Block fold(Block b, Index group, Scratch& space, Prefetcher* prefetcher) {
  if (group == 1) return b;
  return (group == 2 ? fold_by<2> : fold_by<kMaxGroup>)(b, space, prefetcher);
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
