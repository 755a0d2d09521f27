// Greedy k-means++ for several starts, in one launch.
//
// In a step, all blocks measure the rows against each start's trials. Then a block for each start
// picks the winner, and each of its warps draws a new trial. All sums have a fixed order.
#include <cooperative_groups.h>

#include "runtime.cuh"

namespace hypcore {
namespace seeds {
namespace {

constexpr int kTries = kThreads / kWarp;  // at most

struct Seeding {
  Rows rows;
  const float *weights, *draws;  // [rows], and [steps, starts, tries]
  int64_t steps, starts, tries;
  bool is_flat;
  float* squares;   // [starts, kTries + 1, rows]: if each trial won, and before
  double* costs;    // [starts, kTries, tiles]: their weighted sums
  int64_t* trials;  // [starts, kTries + 1]: rows, and then which of the last ones won
  int64_t *seeds, *labels;

  HYPCORE_INLINE int64_t tiles() const { return ceil_div(rows.count, kThreads); }
  __device__ float* squares_of(int64_t start, int64_t trial) const {
    return squares + (start * (kTries + 1) + trial) * rows.count;
  }
  __device__ double* costs_of(int64_t start, int64_t trial) const {
    return costs + (start * kTries + trial) * tiles();
  }
};

// A warp finds where the running sum of value(i) passes `share` of the total, or else the last i.
// `share` becomes the place within that value.
template <class Value>
__device__ int64_t draw(int64_t begin, int64_t end, double& share, Value value) {
  const int lane = threadIdx.x % kWarp;
  while (end - begin > 1) {
    const int64_t length = ceil_div(end - begin, kWarp), first = begin + lane * length;
    double own = 0, before = 0;
    for (int64_t i = first; i < lesser(first + length, end); ++i) own += value(i);
    double total = own;
    for (int apart = 1; apart < kWarp; apart *= 2) {
      const double other = __shfl_xor_sync(~0u, total, apart);
      before += lane & apart ? other : 0, total += other;
    }
    int found = own > 0 && before <= share * total ? lane : -1;
    share = fmax(share * total - before, 0.0) / own;  // a fused product may fall short of `before`
    for (int apart = 1; apart < kWarp; apart *= 2) {
      const int other = __shfl_xor_sync(~0u, found, apart);
      const double other_share = __shfl_xor_sync(~0u, share, apart);
      if (other > found) found = other, share = other_share;
    }
    if (found < 0) return share = 0, end - 1;
    begin += found * length, end = lesser(begin + length, end);
  }
  return begin;
}

// Step −1 measures nothing, and leaves the weights as costs. The last step only labels.
template <class T>
__device__ void measure(const Seeding& job, int64_t step, int64_t start, int64_t tile) {
  __shared__ double costs[kTries][kThreads];
  const int me = threadIdx.x, dim = int(job.rows.dim), team = dim > 16 ? 8 : 1;
  const int64_t row = tile * kThreads + me, *trials = job.trials + start * (kTries + 1);
  const bool has_row = row < job.rows.count;
  float least = float(kInfinity);
  if (has_row && step > 0) {
    least = job.squares_of(start, trials[kTries])[row];
    float& before = job.squares_of(start, kTries)[row];
    if (job.is_flat && (step == 1 || least < before)) {
      job.labels[start * job.rows.count + row] = step - 1;
    }
    before = least;
  }
  if (step == job.steps) return;
  T own[kTries] = {};
  const T* z = static_cast<const T*>(job.rows.z);
  for (int j = 0; step >= 0 && j < team; ++j) {  // the lanes of a team share each of their rows
    const int64_t i = lesser(row - me % team + j, job.rows.count - 1);
    const T scale = job.is_flat ? 1 : T(job.rows.w[i]), *others[kTries];  // keeps squares in range
    T sums[kTries] = {};
#pragma unroll
    for (int t = 0; t < kTries; ++t) others[t] = z + trials[t] * dim;
#pragma unroll 4
    for (int d = me % team; d < dim; d += team) {
      const T value = z[i * dim + d];
#pragma unroll
      for (int t = 0; t < kTries; ++t) {
        const T difference = (value - others[t][d]) * scale;
        sums[t] += difference * difference;
      }
    }
#pragma unroll
    for (int t = 0; t < kTries; ++t) {
      const T sum = warp_sum(sums[t], team);
      if (j == me % team) own[t] = sum;
    }
  }
  __syncthreads();
#pragma unroll
  for (int t = 0; t < kTries; ++t) {
    costs[t][me] = 0;
    if (!has_row || t >= job.tries) continue;
    float square = step < 0 ? 1 : float(own[t]);
    if (step >= 0 && !job.is_flat) {
      const double s2 = own[t] * (job.rows.w[trials[t]] / job.rows.w[row]);
      const float d = s2 < 0x1p100 ? 2 * asinhf(sqrtf(float(s2))) : float(log(4 * s2));
      square = d * d;
    }
    job.squares_of(start, t)[row] = square = fminf(square, least);
    costs[t][me] = double(job.weights[row]) * square;
  }
  __syncthreads();
  double sum = 0;
  for (int i = me % kWarp; i < kThreads; i += kWarp) sum += costs[me / kWarp][i];
  sum = warp_sum(sum);
  if (me % kWarp == 0) job.costs_of(start, me / kWarp)[tile] = sum;
}

__device__ void choose(const Seeding& job, int64_t step, int64_t start) {
  __shared__ double totals[kTries];
  const int lane = threadIdx.x % kWarp, trial = threadIdx.x / kWarp;
  int64_t* trials = job.trials + start * (kTries + 1);
  double total = 0;
  for (int64_t i = lane; i < job.tiles(); i += kWarp) total += job.costs_of(start, trial)[i];
  total = warp_sum(total);
  if (lane == 0) totals[trial] = total;
  __syncthreads();
  int winner = 0;
  for (int t = 1; step > 0 && t < job.tries; ++t) winner = totals[t] < totals[winner] ? t : winner;
  if (threadIdx.x == 0 && step >= 0) {
    job.seeds[start * job.steps + step] = trials[winner], trials[kTries] = winner;
  }
  __syncthreads();
  int64_t row = 0;
  if (trial < job.tries && step + 1 < job.steps) {
    double share = job.draws[((step + 1) * job.starts + start) * job.tries + trial];
    const double* costs = job.costs_of(start, winner);
    const float* squares = job.squares_of(start, winner);
    row = kThreads * draw(0, job.tiles(), share, [&](int64_t i) { return costs[i]; });
    row = draw(row, lesser(row + kThreads, job.rows.count), share,
               [&](int64_t i) { return double(job.weights[i]) * squares[i]; });
  }
  if (lane == 0) trials[trial] = row;
}

template <class T>
__global__ void HYPCORE_BOUNDS seed(Seeding job) {
  for (int64_t step = -1;; ++step) {
    for (int64_t i = blockIdx.x; i < job.starts * job.tiles(); i += gridDim.x) {
      measure<T>(job, step, i % job.starts, i / job.starts);
    }
    if (step == job.steps) return;
    cooperative_groups::this_grid().sync();
    for (int64_t i = blockIdx.x; i < job.starts; i += gridDim.x) choose(job, step, i);
    cooperative_groups::this_grid().sync();
  }
}

}  // namespace
}  // namespace seeds

// Takes up to 8 tries. `Seeding` has the shapes of the scratch.
HYPCORE_EXPORT Failure hypcore_greedy_seeds(const Queue* queue, const Rows* rows,
                                            const float* weights, const float* draws, int64_t steps,
                                            int64_t starts, int64_t tries, int64_t is_flat,
                                            float* squares, double* costs, int64_t* trials,
                                            int64_t* found, int64_t* labels) {
  const seeds::Seeding job{*rows,        weights, draws, steps,  starts, tries,
                           is_flat != 0, squares, costs, trials, found,  labels};
  Launcher launch(*queue);
  launch(rows->is_double ? seeds::seed<double> : seeds::seed<float>,
         {starts * job.tiles(), kThreads, 0, true}, job);
  return launch.failure();
}

}  // namespace hypcore
