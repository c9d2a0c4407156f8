// With leverages ℓ, the operator is v ↦ (1 − 2ℓ) ∘ v + diag(U M(v) Uᵀ), where M(v) = Uᵀ diag(v) U.
// M is linear and vᵀ(Π ∘ Π)v = Σ (1 − 2ℓ) v² + ‖M(v)‖², so the step length along the next
// direction follows from sums taken in the current pass. That makes an iteration a single pass.
#include "lrpd/forms/projection.hpp"

#include <cmath>
#include <limits>

#include "lrpd/rows/entries.hpp"
#include "lrpd/rows/parallel.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"
#include "lrpd/tiles/quadratic.hpp"

namespace lrpd {
namespace {

constexpr Index kHeight = 144;

// The system can be singular only if a leverage reaches ½. Plain conjugate gradients then stay in
// its range, which gives the least norm; preconditioned ones would not.
constexpr double kRegularBelow = 0.45;
// Of the residual. Without a bound on the condition number, it must fall to rounding error.
constexpr double kTolerance = 1e-11, kPlainTolerance = 1e-15;
constexpr double kRounding = std::numeric_limits<double>::epsilon();
constexpr double kNullCurvature = 1e-14;  // rounding error, beside an operator of norm 1
constexpr int kMostIterations = 200, kMoreForEachColumn = 40;  // far more than any test needs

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
  // Without a move, the pass sets up the iteration. `coupling` is by M(direction), or else by the
  // core.
  Pass(const System& system, const Move* move, const Quadratic& coupling)
      : system_(&system),
        coupling_(&coupling),
        move_(move),
        last_rows_(kHeight, system.u.cols),
        product_(kHeight, system.u.cols),
        compressed_(system.u.cols, system.u.cols) {}

  void run(Rows range) {
    for_each_block(range, kHeight, system_->u.rows, [&](Rows block, Rows next) {
      prefetcher_.start_block();
      if (next.size() > 0 && system_->u.bytes() > kCachedBytes) look_ahead(next);
      const Block u = vector_rows(system_->u, block, last_rows_);
      double coupling[kHeight], z[kHeight];
      const Block product = product_.block(u.rows, u.cols);
      (*coupling_)(u, coupling, prefetcher_);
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

  // Adds over the processes, and writes M(z) to the row-major `out`, which has room for the sums
  // too.
  void finish(const Communicator& comm, std::vector<double>& out) {
    const Index rank = system_->u.cols;
    for (Index i = 0; i < rank; ++i) {
      for (Index j = 0; j <= i; ++j) out[i * rank + j] = out[j * rank + i] = compressed_(i, j);
    }
    std::memcpy(&out[rank * rank], &sums, sizeof sums);
    comm.add(out.data(), static_cast<Index>(out.size()));
    sums = {out.end()[-4], out.end()[-3], out.end()[-2], out.end()[-1]};
  }

  Sums sums;

 private:
  void look_ahead(Rows next) {
    const System& s = *system_;
    prefetch(s.u, next, prefetcher_);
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
        r = (Wide::load(s.diagonal + i) - 2.0 * r + Wide::load(coupling)) / s.scale;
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
  const Quadratic* coupling_;
  const Move* move_;
  Prefetcher prefetcher_;
  Scratch last_rows_, product_, compressed_;
};

// A preconditioned move whose residual is not wanted, and which therefore needs no pass over U.
struct LastMove {
  System s;
  Move move;

  void run(Rows range) {
    for (Index i = range.begin; i < range.end; ++i) {
      const double free = 1.0 - s.leverages[i];
      s.solution[i] +=
          s.scale * move.alpha * (s.residual[i] / (free * free) + move.beta * s.direction[i]);
    }
  }

  void merge(const LastMove&) {}
};

constexpr Index kLastMoveWork = 40;  // five numbers from memory

}  // namespace

int solve_diagonal(const Panel& u, const double* leverages, const double* diagonal, double* inside,
                   const double* core, double* work, double* x, double* compressed,
                   const Communicator& comm) {
  const Index rows = u.rows, dim = comm.all_rows(rows), rank = u.cols, size = rank * rank;
  const auto largest = [&](const double* vector) {
    return max_abs(Panel::of(vector, rows, 1), comm);
  };
  std::fill_n(compressed, size, 0.0);
  const double cancelled = 2.0 * largest(inside);
  const double noise = 8 * kRounding * std::sqrt(dim) * cancelled;
  const double scale = cancelled + largest(diagonal);
  if (!(scale > 0.0)) {
    std::fill_n(x, rows, scale);
    return 0;
  }
  const double leverage = largest(leverages);
  const bool regular = leverage < kRegularBelow;
  // By Gershgorin's theorem, a preconditioned step leaves at most this share of the residual.
  const double contraction = leverage / (1.0 - leverage);
  const System system{u, leverages, diagonal, inside, x, work, scale, regular};
  std::vector<double> of_residual(size + 4), of_direction(size);  // M(z) and M(direction)
  const auto run_pass = [&](const Move* move, const double* middle) {
    const Quadratic coupling(Panel::of(middle, rank, rank));
    Pass pass =
        reduce_rows(rows, rank * (2 * rank + 16), [&] { return Pass(system, move, coupling); });
    pass.finish(comm, of_residual);
    return pass.sums;
  };

  Sums sums = run_pass(nullptr, core);
  // A sum over the rows may itself be off by a few roundings for each.
  const double tolerance = regular ? std::max(kTolerance, 4 * kRounding * dim) : kPlainTolerance;
  const double goal = comm.shared(std::max(tolerance * std::sqrt(sums.rz), noise / scale));
  Move move{0.0, 0.0};
  double length = 0.0;  // ‖direction‖², in the norm of the preconditioner
  int iterations = 0;
  for (; iterations < kMostIterations + kMoreForEachColumn * rank && std::sqrt(sums.rz) > goal;
       ++iterations) {
    const double beta = move.beta, before = sums.rz;
    double curvature = sums.zz + beta * (2.0 * sums.zv + beta * sums.vv);
    for (Index i = 0; i < size; ++i) {
      of_direction[i] = of_residual[i] + beta * of_direction[i];
      curvature += of_direction[i] * of_direction[i];
    }
    length = before + beta * beta * length;
    move.alpha = comm.shared(curvature > kNullCurvature * length ? before / curvature : 0.0);
    if (move.alpha == 0.0) break;

    for (Index i = 0; i < size; ++i) compressed[i] += scale * move.alpha * of_direction[i];
    if (regular && contraction * std::sqrt(before) <= goal) {
      reduce_rows(rows, kLastMoveWork, [&] { return LastMove{system, move}; });
      ++iterations;
      break;
    }
    sums = run_pass(&move, of_direction.data());
    move.beta = sums.rz / before;
  }
  comm.share(compressed, size);
  return iterations;
}

}  // namespace lrpd
