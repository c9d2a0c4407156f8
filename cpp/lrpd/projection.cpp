// With leverages ℓ, the operator is v ↦ (1 − 2ℓ) ∘ v + diag(U M(v) Uᵀ), where M(v) = Uᵀ diag(v) U.
// M is linear and vᵀ(Π ∘ Π)v = Σ (1 − 2ℓ) v² + ‖M(v)‖², so the step length along the next
// direction follows from sums taken in the current pass. That makes an iteration a single pass.
#include "lrpd/projection.hpp"

#include <cmath>
#include <memory>

#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

constexpr Index kHeight = 96;

struct System {
  Panel u;
  const double* leverages;
  double* residual;
  double* solution;
  double* direction;
  double scale;  // the residual is kept divided by this, so that its square cannot overflow
  bool preconditioned;
};

// What a pass does: direction = z + beta · direction, then a step of alpha along it.
struct Move {
  double alpha;
  double beta;
  Scratch compressed;  // M(direction)
};

// Sums over rows, with r the residual, z its preconditioned form and v the direction.
struct Sums {
  double rz = 0.0;
  double zz = 0.0;  // these three are weighted by 1 − 2ℓ
  double zv = 0.0;
  double vv = 0.0;
};

class Pass {
 public:
  // Without a move, the pass sets up the iteration.
  Pass(const System& system, const Move* move)
      : system_(&system),
        move_(move),
        last_rows_(kHeight, system.u.cols),
        product_(kHeight, system.u.cols),
        compressed_(system.u.cols, system.u.cols) {}

  void run(Rows range) {
    for_each_block(range, kHeight, system_->u.rows, [&](Rows block, Rows next) {
      prefetcher_.start_block();
      system_->u.prefetch(next, prefetcher_);
      prefetcher_.set_pace();
      const Block u = system_->u.vector_rows(block, last_rows_);
      const Block product = product_.block(u.rows, u.cols);
      double coupling[kHeight], z[kHeight];
      if (move_) {
        multiply(u, move_->compressed.block(u.cols, u.cols), product_.target(), {}, prefetcher_);
        dot_rows(u, product, coupling);
        advance(block, coupling);
      } else {
        start(block);
      }
      measure(block, z);
      scale_rows(u, 1.0, z, false, product_.target());
      multiply(u.transposed(), product, compressed_.target(), {nullptr, true, true}, prefetcher_);
    });
  }

  void merge(const Pass& other) {
    const Index rank = system_->u.cols;
    scale_rows(other.compressed_.block(rank, rank), 1.0, nullptr, true, compressed_.target());
    sums.rz += other.sums.rz;
    sums.zz += other.sums.zz;
    sums.zv += other.sums.zv;
    sums.vv += other.sums.vv;
  }

  // M(z)
  Small compressed() const {
    const Index rank = system_->u.cols;
    return Small::NullaryExpr(
        rank, rank, [&](Index i, Index j) { return compressed_(std::min(i, j), std::max(i, j)); });
  }

  Sums sums;

 private:
  // The preconditioner is the operator's diagonal, (1 − ℓ)².
  static double precondition(double residual, double leverage, double enabled) {
    const double free = 1.0 - enabled * leverage;
    return residual / (free * free);
  }

  void start(Rows block) {
    const System s = *system_;
    for (Index i = block.begin; i < block.end; ++i) {
      s.residual[i] /= s.scale;
      s.solution[i] = s.direction[i] = 0.0;
    }
  }

  void advance(Rows block, const double* coupling) {
    const System s = *system_;
    const double alpha = move_->alpha, beta = move_->beta, enabled = s.preconditioned;
    for (Index i = block.begin; i < block.end; ++i) {
      const double leverage = s.leverages[i];
      const double v = precondition(s.residual[i], leverage, enabled) + beta * s.direction[i];
      s.direction[i] = v;
      s.solution[i] += s.scale * alpha * v;
      s.residual[i] -= alpha * ((1.0 - 2.0 * leverage) * v + coupling[i - block.begin]);
    }
  }

  void measure(Rows block, double* z) {
    const System s = *system_;
    const double* leverages = s.leverages + block.begin;
    const double* r = s.residual + block.begin;
    const double* v = s.direction + block.begin;
    const double enabled = s.preconditioned;
    for (Index i = 0; i < block.size(); ++i) z[i] = precondition(r[i], leverages[i], enabled);
    Sums part;
    for (Index i = 0; i < block.size(); ++i) {
      const double weight = 1.0 - 2.0 * leverages[i];
      part.rz += r[i] * z[i];
      part.zz += weight * z[i] * z[i];
      part.zv += weight * z[i] * v[i];
      part.vv += weight * v[i] * v[i];
    }
    sums = {sums.rz + part.rz, sums.zz + part.zz, sums.zv + part.zv, sums.vv + part.vv};
  }

  const System* system_;
  const Move* move_;
  Prefetcher prefetcher_;
  Scratch last_rows_, product_, compressed_;
};

}  // namespace

int solve_diagonal(const Panel& u, const double* leverages, double* b, double noise, double* x,
                   double* compressed) {
  const Index dim = u.rows, rank = u.cols;
  Eigen::Map<Small> compressed_solution(compressed, rank, rank);
  compressed_solution.setZero();
  const double scale = max_abs(Panel::of(b, dim, 1));
  if (!(scale > 0.0)) {
    std::fill_n(x, dim, scale);
    return 0;
  }
  // The system can be singular only if a leverage reaches ½. Plain conjugate gradients then stay
  // in its range, which gives the least norm; preconditioned ones would not.
  const bool regular = max_abs(Panel::of(leverages, dim, 1)) < 0.45;
  const std::unique_ptr<double[]> direction(new double[dim]);
  const System system{u, leverages, b, x, direction.get(), scale, regular};
  const auto run_pass = [&](const Move* move) {
    return reduce_rows(dim, rank * (2 * rank + 16), [&] { return Pass(system, move); });
  };

  Pass pass = run_pass(nullptr);
  const double goal = std::max((regular ? 1e-12 : 1e-15) * std::sqrt(pass.sums.rz), noise / scale);
  Move move{0.0, 0.0, Scratch(rank, rank)};
  Small compressed_direction = Small::Zero(rank, rank);
  double length = 0.0;  // ‖direction‖², in the norm of the preconditioner
  int iterations = 0;
  for (; iterations < 200 + 40 * rank && std::sqrt(pass.sums.rz) > goal; ++iterations) {
    const Sums sums = pass.sums;
    const double beta = move.beta;
    compressed_direction = pass.compressed() + beta * compressed_direction;
    length = sums.rz + beta * beta * length;
    const double curvature =
        sums.zz + beta * (2.0 * sums.zv + beta * sums.vv) + compressed_direction.squaredNorm();
    if (!(curvature > 1e-14 * length)) break;  // only the null space is left

    move.alpha = sums.rz / curvature;
    Panel::of(compressed_direction).pack({0, rank}, move.compressed);
    compressed_solution += scale * move.alpha * compressed_direction;
    pass = run_pass(&move);
    move.beta = pass.sums.rz / sums.rz;
  }
  return iterations;
}

}  // namespace lrpd
