// With leverages ℓ, the operator is v ↦ (1 − 2ℓ) ∘ v + diag(U M(v) Uᵀ), where M(v) = Uᵀ diag(v) U.
// M is linear and vᵀ(Π ∘ Π)v = Σ (1 − 2ℓ) v² + ‖M(v)‖², so the step length along the next
// direction follows from sums taken in the current pass. That makes an iteration a single pass.
#include "lrpd/projection.hpp"

#include <cmath>
#include <limits>

#include "lrpd/entries.hpp"
#include "lrpd/small.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

constexpr Index kHeight = 144;

struct System {
  Panel u;
  const double* leverages;
  const double* diagonal;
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
  Index group;
  Block compressed;  // M(direction), folded by that group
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
      if (next.size() > 0 && system_->u.bytes() > kCachedBytes) prefetch(next);
      const Block u = system_->u.vector_rows(block, last_rows_);
      double coupling[kHeight], z[kHeight];
      const Block product = product_.block(u.rows, u.cols);
      if (move_) {
        multiply(u, move_->compressed, product_.target(), {nullptr, false, false, move_->group},
                 prefetcher_);
        dot_rows(u, product, coupling, &prefetcher_);
      }
      const Index whole = u.rows / kLanes * kLanes;
      update<kLanes>({block.begin, block.begin + whole}, coupling, z);
      update<1>({block.begin + whole, block.end}, coupling + whole, z + whole);
      scale_rows(u, 1.0, z, false, product_.target(), &prefetcher_);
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
        rank, rank, [&](Index i, Index j) { return compressed_(std::max(i, j), std::min(i, j)); });
  }

  Sums sums;

 private:
  void prefetch(Rows next) {
    const System& s = *system_;
    s.u.prefetch(next, prefetcher_);
    const auto want = [&](const double* vector) {
      prefetcher_.want(vector + next.begin, next.size() * sizeof(double));
    };
    want(s.leverages), want(s.residual), want(s.solution), want(s.direction);
    if (!move_) want(s.diagonal);
  }

  // Makes the move in these rows, or starts them, then writes z and adds to the sums.
  template <int Lanes>
  void update(Rows rows, const double* coupling, double* out) {
    using Wide = Simd<Lanes>;
    using Numbers = typename Wide::Vec;
    const System s = *system_;
    const double enabled = s.preconditioned;
    Numbers rz{}, zz{}, zv{}, vv{};
    for (Index i = rows.begin; i < rows.end; i += Lanes, coupling += Lanes, out += Lanes) {
      // The preconditioner is the operator's diagonal, (1 − ℓ)².
      const Numbers leverage = Wide::load(s.leverages + i), free = 1.0 - enabled * leverage;
      const Numbers inverse = 1.0 / (free * free), weight = 1.0 - 2.0 * leverage;
      Numbers r = Wide::load(s.residual + i), v{}, x{};
      if (move_) {
        v = inverse * r + move_->beta * Wide::load(s.direction + i);
        x = Wide::load(s.solution + i) + s.scale * move_->alpha * v;
        r -= move_->alpha * (weight * v + Wide::load(coupling));
      } else {
        r = (Wide::load(s.diagonal + i) - 2.0 * r) / s.scale;
      }
      const Numbers z = inverse * r;
      Wide::store(s.direction + i, v);
      Wide::store(s.solution + i, x);
      Wide::store(s.residual + i, r);
      Wide::store(out, z);
      rz += r * z;
      zz += weight * z * z;
      zv += weight * z * v;
      vv += weight * v * v;
    }
    sums.rz += sum_lanes<Lanes>(rz);
    sums.zz += sum_lanes<Lanes>(zz);
    sums.zv += sum_lanes<Lanes>(zv);
    sums.vv += sum_lanes<Lanes>(vv);
  }

  const System* system_;
  const Move* move_;
  Prefetcher prefetcher_;
  Scratch last_rows_, product_, compressed_;
};

}  // namespace

int solve_diagonal(const Panel& u, const double* leverages, const double* diagonal, double* inside,
                   double* work, double* x, double* compressed) {
  const Index dim = u.rows, rank = u.cols;
  Eigen::Map<Small> compressed_solution(compressed, rank, rank);
  compressed_solution.setZero();
  const double cancelled = 2.0 * max_abs(Panel::of(inside, dim, 1));
  const double noise = 8 * std::numeric_limits<double>::epsilon() * std::sqrt(dim) * cancelled;
  const double scale = cancelled + max_abs(Panel::of(diagonal, dim, 1));
  if (!(scale > 0.0)) {
    std::fill_n(x, dim, scale);
    return 0;
  }
  // The system can be singular only if a leverage reaches ½. Plain conjugate gradients then stay
  // in its range, which gives the least norm; preconditioned ones would not.
  const bool regular = max_abs(Panel::of(leverages, dim, 1)) < 0.45;
  const System system{u, leverages, diagonal, inside, x, work, scale, regular};
  const auto run_pass = [&](const Move* move) {
    return reduce_rows(dim, rank * (2 * rank + 16), [&] { return Pass(system, move); });
  };

  Pass pass = run_pass(nullptr);
  const double goal = std::max((regular ? 1e-12 : 1e-15) * std::sqrt(pass.sums.rz), noise / scale);
  Move move{0.0, 0.0, best_group(dim, rank, rank), {}};
  Scratch packed(rank, rank), folded = folding_space(rank, rank);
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
    move.compressed =
        fold(panel_of(compressed_direction).pack({0, rank}, packed), move.group, folded);
    compressed_solution += scale * move.alpha * compressed_direction;
    pass = run_pass(&move);
    move.beta = pass.sums.rz / sums.rz;
  }
  return iterations;
}

}  // namespace lrpd
