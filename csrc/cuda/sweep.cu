// A whole bisection of sweeps, in one cooperative launch.
//
// `sweep` in torch_hypcore/ops/centers.py describes the method. The grid holds a *window* of rows,
// one for each thread. It places balls until none of those is open, and then moves on.
#include <cooperative_groups.h>

#include "ranking.cuh"
#include "tile.cuh"

namespace hypcore {
namespace {

enum Place { kAtRow, kTowardRoot, kInnermost };
constexpr int kMostTrials = 64;  // which only a radius that is not finite would need

template <class T>
struct Sweep {
  Rows rows, root;
  const double* depths;
  double root_c;
  int64_t place;
  T* z;  // of the centres, as are `w` and `placed`
  double* w;
  int64_t *placed, *slots;
  int half = 0;

  // Meetings use the two halves of `slots` in turn, as a slow block may still be reading one.
  __device__ int64_t highest_in_grid(int64_t own) {
    int64_t* of_block = slots + (half ^= 1) * gridDim.x;
    Leader best = Ranking().block_leader({double(own), own});
    if (threadIdx.x == 0) of_block[blockIdx.x] = best.row;
    cooperative_groups::this_grid().sync();
    for (unsigned block = threadIdx.x; block < gridDim.x; block += kThreads) {
      best = Ranking().ahead(best, {double(of_block[block]), of_block[block]});
    }
    return Ranking().block_leader(best).row;
  }

  // By the block, whose threads have consecutive rows: `is_open`, unless a centre is within s.
  template <int kGroup>
  __device__ bool stays_open(bool is_open, int64_t row, const Rows& centers, double s) const {
    Tile<T> tile(rows, lesser(row - threadIdx.x, rows.count - 1), rows.count);
    const T limit = is_open ? T(s * s / rows.w[row]) : 0;
    for (int64_t first = 0; first < centers.count && __syncthreads_or(is_open); first += kGroup) {
      tile.template for_each_anchor<T, kGroup>(centers, first, [&](int64_t, T chord2, T factor) {
        is_open &= chord2 * factor > limit;
      });
    }
    return is_open;
  }

  __device__ Rows centers(int64_t first, int64_t count) const {
    return {z + first * rows.dim, w + first, count, rows.dim, rows.is_double};
  }

  __device__ int64_t window() const { return int64_t(gridDim.x) * kThreads; }
  __device__ int64_t row_in(int64_t start) const {
    return start + int64_t(blockIdx.x) * kThreads + threadIdx.x;
  }

  // The last row within `radius` of row `own`.
  __device__ int64_t innermost(int64_t own, double radius, double s) {
    const Rows center = {coordinates<T>(rows, own), rows.w + own, 1, rows.dim, rows.is_double};
    const double least_depth = sinh(asinh(depths[own]) - radius / 2);  // by the triangle inequality
    for (int64_t start = (rows.count - 1) / window() * window(); start + window() > own;
         start -= window()) {
      if (depths[start] < least_depth) continue;
      const int64_t row = row_in(start);
      const bool may_reach = row < rows.count && depths[row] >= least_depth;
      const bool is_far = stays_open<1>(may_reach, row, center, s);
      const int64_t found = highest_in_grid(may_reach && !is_far ? row : -1);
      if (found >= 0) return found;
    }
    return own;
  }

  // By one block. `step_toward` in torch_hypcore/geometry/charts.py has the formulas.
  __device__ void put_center(int64_t slot, int64_t row, double radius) const {
    const T* own = coordinates<T>(rows, row);
    const double* goal = coordinates<double>(root, 0);
    double factor = rows.w[row], share = 1, shrinking = 0;
    if (place == kTowardRoot) {
      double s2 = 0;
      for (int64_t d = 0; d < rows.dim; ++d) s2 = add_square(s2, double(own[d]), goal[d]);
      s2 *= factor * root.w[0];
      const double gone = sinh(radius), left = sinh(fmax(2 * asinh(sqrt(s2)) - radius, 0.0));
      const double alpha = left / (left + gone), beta = gone / (left + gone);
      const double mass = alpha * factor + beta * root.w[0], value = 2 * alpha * beta * s2;
      const double norm = sqrt(1 + 2 * value), excess = 2 * value / (1 + norm);
      const double lift = excess + 2 * mass / root_c;
      share = alpha * factor / mass, shrinking = excess / lift, factor = root_c * lift / (2 * norm);
    }
    for (int64_t d = threadIdx.x; d < rows.dim; d += kThreads) {
      const double mean = own[d] + (1 - share) * (goal[d] - own[d]);
      z[slot * rows.dim + d] = T(mean - mean * shrinking);
    }
    if (threadIdx.x == 0) w[slot] = factor, placed[slot] = row;
  }

  // Places balls until no row is open or there are `limit` of them, and says how many.
  __device__ int64_t run(double radius, int64_t limit) {
    const double s = sinh(radius / 2);
    int64_t count = 0;
    for (int64_t start = 0; start < rows.count && count < limit; start += window()) {
      const int64_t row = row_in(start);
      bool is_open = stays_open<kAnchorGroup<T>>(row < rows.count, row, centers(0, count), s);
      for (; count < limit; ++count) {
        const int64_t first = -highest_in_grid(is_open ? -row : -rows.count);
        if (first == rows.count) break;
        const int64_t chosen = place == kInnermost ? innermost(first, radius, s) : first;
        if (blockIdx.x == 0) put_center(count, chosen, radius);
        cooperative_groups::this_grid().sync();
        is_open = stays_open<1>(is_open && row != first, row, centers(count, 1), s);
      }
    }
    return count;
  }
};

template <class T>
__global__ void HYPCORE_BOUNDS bisect(Sweep<T> sweep, int64_t k, double low, double tolerance,
                                      int64_t* best, double* best_radius) {
  const bool packs = sweep.place == kAtRow;
  double high = (sweep.place == kTowardRoot ? 2 : 4) * asinh(sweep.depths[0]);
  if (!packs) high *= 1 + tolerance;
  for (int trial = 0; trial < kMostTrials && high > low * (1 + tolerance); ++trial) {
    const double radius = trial || packs ? sqrt(low * high) : high;
    const int64_t count = sweep.run(radius, k + 1);
    (count > k ? low : high) = radius;
    if (packs != (count > k) || blockIdx.x > 0) continue;
    for (int64_t i = threadIdx.x; i <= k; i += kThreads) best[i] = i < count ? sweep.placed[i] : -1;
    if (threadIdx.x == 0) *best_radius = radius;
  }
}

}  // namespace

// `rows` are outermost first, and `root` is in double. `z`, `w` and `placed` are scratch space for
// k + 1 centres, and `slots` of [2, most_blocks]. `best` starts at −1.
HYPCORE_EXPORT Failure hypcore_sweep(const Queue* queue, const Rows* rows, const double* depths,
                                     const Rows* root, double c, int64_t place, int64_t k,
                                     double low, double tolerance, void* z, double* w,
                                     int64_t* placed, int64_t most_blocks, int64_t* slots,
                                     int64_t* best, double* best_radius) {
  Launcher launch(*queue);
  const Shape shape = {lesser(ceil_div(rows->count, kThreads), most_blocks), kThreads, 0, true};
  const auto start = [&](auto zero) {
    using T = decltype(zero);
    const Sweep<T> sweep = {*rows, *root, depths, sqrt(c), place, (T*)z, w, placed, slots};
    launch(bisect<T>, shape, sweep, k, low, tolerance, best, best_radius);
  };
  rows->is_double ? start(0.0) : start(0.0f);
  return launch.failure();
}

}  // namespace hypcore
