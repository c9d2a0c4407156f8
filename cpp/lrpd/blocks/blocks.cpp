#include "lrpd/blocks/blocks.hpp"

#include "lrpd/blocks/each.hpp"

namespace lrpd {
namespace {

constexpr int kMostJacobiSweeps = 40;    // it converges quadratically, within about eight
constexpr double kUncorrelated = 1e-17;  // of a correlation, which then moves no eigenvalue
constexpr double kSameEigenvalue = 1e-14;
constexpr double kDetermined = 1e-12;  // of a variance: what rounding leaves, given the others

template <class Size>
void symmetric_part(Size b, const double* block, double* out) {
  for (Index i = 0; i < b; ++i) {
    for (Index j = 0; j < b; ++j) out[i * b + j] = 0.5 * block[i * b + j] + 0.5 * block[j * b + i];
  }
}

// Leaves the eigenvalues on the diagonal of a.
template <class Size>
void jacobi(Size b, double* a, double* vectors) {
  set_identity(b, vectors);
  for (int sweep = 0, turned = 1; turned && sweep < kMostJacobiSweeps; ++sweep) {
    turned = 0;
    for (Index p = 0; p < b; ++p) {
      for (Index q = p + 1; q < b; ++q) {
        const double off = a[p * b + q], first = a[p * b + p], second = a[q * b + q];
        if (off == 0.0) continue;
        const double size = std::sqrt(std::abs(first)) * std::sqrt(std::abs(second));
        if (!(std::abs(off) > kUncorrelated * size)) continue;
        turned = 1;
        const double theta = 0.5 * (second - first) / off;
        const double t = std::copysign(1.0, theta) / (std::abs(theta) + std::hypot(theta, 1.0));
        const double c = 1.0 / std::sqrt(t * t + 1.0), s = t * c;
        const auto turn = [&](double& x, double& y) {
          y = s * std::exchange(x, c * x - s * y) + c * y;
        };
        for (Index k = 0; k < b; ++k) {
          turn(vectors[k * b + p], vectors[k * b + q]);
          turn(a[k * b + p], a[k * b + q]);
        }
        for (Index k = 0; k < b; ++k) a[p * b + k] = a[k * b + p], a[q * b + k] = a[k * b + q];
        a[p * b + p] = first - t * off;
        a[q * b + q] = second + t * off;
        a[p * b + q] = a[q * b + p] = 0.0;
      }
    }
  }
}

// Whether sign · (block − shift · I) is positive definite.
template <class Size>
bool is_definite(Size b, const double* block, double sign, double shift, double* a) {
  for (Index i = 0; i < b * b; ++i) a[i] = sign * block[i];
  for (Index k = 0; k < b; ++k) {
    const double pivot = a[k * b + k] - sign * shift;
    if (!(pivot > 0.0)) return false;
    for (Index i = k + 1; i < b; ++i) {
      const double share = a[k * b + i] / pivot;
      for (Index j = i; j < b; ++j) a[i * b + j] -= share * a[k * b + j];
    }
  }
  return true;
}

template <class Size>
bool invert(Size b, double* a, double* out) {
  set_identity(b, out);
  for (Index k = 0; k < b; ++k) {
    Index best = k;
    for (Index i = k + 1; i < b; ++i) {
      if (std::abs(a[i * b + k]) > std::abs(a[best * b + k])) best = i;
    }
    if (best != k) {
      std::swap_ranges(a + k * b, a + k * b + b, a + best * b);
      std::swap_ranges(out + k * b, out + k * b + b, out + best * b);
    }
    const double scale = 1.0 / a[k * b + k];
    if (!std::isfinite(scale)) return false;
    for (Index j = 0; j < b; ++j) a[k * b + j] *= scale, out[k * b + j] *= scale;
    for (Index i = 0; i < b; ++i) {
      if (i == k) continue;
      const double share = a[i * b + k];
      for (Index j = 0; j < b; ++j) a[i * b + j] -= share * a[k * b + j];
      for (Index j = 0; j < b; ++j) out[i * b + j] -= share * out[k * b + j];
    }
  }
  return true;
}

}  // namespace

void multiply_blocks(BlockShape shape, const double* left, const double* right, double* out) {
  each_block(shape, shape.size, [=](auto b, Index n, BlockTally&) {
    multiply_block(b, left + n * b * b, right + n * b * b, out + n * b * b);
  });
}

void sandwich_blocks(BlockShape shape, const double* outer, const double* middle, double* out) {
  each_block(shape, 2 * shape.size, [=](auto b, Index n, BlockTally& tally) {
    const double* side = outer + n * b * b;
    auto room = scratch_rows<4>(b, tally);
    double *half = &room[0], *result = out + n * b * b;
    multiply_block(b, side, middle + n * b * b, half);
    for (Index i = 0; i < b; ++i) {
      for (Index j = 0; j <= i; ++j) {
        double sum = 0.0;
        for (Index k = 0; k < b; ++k) sum += half[i * b + k] * side[j * b + k];
        result[i * b + j] = result[j * b + i] = sum;
      }
    }
  });
}

bool invert_blocks(BlockShape shape, const double* blocks, double* out) {
  const auto step = [=](auto b, Index n, BlockTally& tally) {
    auto room = scratch_rows<8>(b, tally);
    double *copy = &room[0], *inverse = copy + b * b;
    std::copy_n(blocks + n * b * b, b * b, copy);
    tally.sum += !invert(b, copy, inverse);
    std::copy_n(inverse, b * b, out + n * b * b);
  };
  return each_block(shape, 2 * shape.size, step).sum == 0.0;
}

void root_blocks(BlockShape shape, const double* blocks, double* out) {
  each_block(shape, shape.size, [=](auto b, Index n, BlockTally&) {
    const double* block = blocks + n * b * b;
    double* root = out + n * b * b;
    std::fill_n(root, b * b, 0.0);
    for (Index i = 0; i < b; ++i) {
      double left = block[i * b + i];
      for (Index j = 0; j < i && left > 0.0; ++j) {
        if (root[j * b + j] == 0.0) continue;
        double sum = block[i * b + j];
        for (Index k = 0; k < j; ++k) sum -= root[i * b + k] * root[j * b + k];
        const double most = std::sqrt(left);  // which rounding over a small pivot could pass
        root[i * b + j] = std::clamp(sum / root[j * b + j], -most, most);
        left -= root[i * b + j] * root[i * b + j];
      }
      if (left > std::max(kDetermined * block[i * b + i], 0.0)) root[i * b + i] = std::sqrt(left);
    }
  });
}

void diagonalize_blocks(BlockShape shape, const double* blocks, double* values, double* vectors) {
  each_block(shape, 20 * shape.size, [=](auto b, Index n, BlockTally& tally) {
    double* a = tally.work.data();
    symmetric_part(b, blocks + n * b * b, a);
    jacobi(b, a, vectors + n * b * b);
    for (Index i = 0; i < b; ++i) values[n * b + i] = a[i * b + i];
  });
}

// Few blocks move either end, and Gershgorin's discs or an elimination show that of the others.
EigenvalueRange block_extent(BlockShape shape, const double* blocks) {
  const BlockTally all = each_block(shape, shape.size, [=](auto b, Index n, BlockTally& tally) {
    const double* block = blocks + n * b * b;
    double *a = tally.work.data(), low = tally.least, high = tally.most, total = 0.0;
    for (Index i = 0; i < b; ++i) {
      double radius = 0.0;
      for (Index j = 0; j < b; ++j) radius += j == i ? 0.0 : std::abs(block[i * b + j]);
      low = std::min(low, block[i * b + i] - radius);
      high = std::max(high, block[i * b + i] + radius);
      total += radius + block[i * b + i];
    }
    tally.sum += 0.0 * total;
    const auto stays = [&](double bound, double end, double sign) {
      return bound == end ||
             (std::isfinite(end) &&
              is_definite(b, block, sign, end - sign * kSameEigenvalue * std::abs(end), a));
    };
    if (stays(low, tally.least, 1.0) && stays(high, tally.most, -1.0)) return;
    symmetric_part(b, block, a);
    jacobi(b, a, a + b * b);
    for (Index i = 0; i < b; ++i) {
      tally.least = std::min(tally.least, a[i * b + i]);
      tally.most = std::max(tally.most, a[i * b + i]);
    }
  });
  return {all.least + all.sum, all.most + all.sum};
}

void outer_blocks(BlockShape shape, const double* x, const double* y, Index cols,
                  const double* base, double* out) {
  each_block(shape, cols, [=](auto b, Index n, BlockTally&) {
    const double *left = x + n * b * cols, *right = y + n * b * cols;
    for (Index i = 0; i < b; ++i) {
      for (Index j = 0; j < b; ++j) {
        double even = 0.0, odd = 0.0;
        for (Index k = 0; k + 1 < cols; k += 2) {
          even += left[i * cols + k] * right[j * cols + k];
          odd += left[i * cols + k + 1] * right[j * cols + k + 1];
        }
        if (cols % 2) even += left[i * cols + cols - 1] * right[j * cols + cols - 1];
        const Index at = (n * b + i) * b + j;
        out[at] = (base ? base[at] : 0.0) + (even + odd);
      }
    }
  });
}

}  // namespace lrpd
