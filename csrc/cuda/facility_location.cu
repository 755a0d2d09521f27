// Facility location on the tables of distances of several groups: greedy picks, and exchanges that
// improve them. Each takes one launch.
#include <cooperative_groups.h>

#include "ranking.cuh"

namespace hypcore {
namespace {

constexpr float kPicked = -1;  // as a gain

struct Span {
  int64_t first, count;  // of a group's rows
  int64_t first_slot, size;
};

struct Tables {
  int64_t count, length;
  const Span* spans;
  const float* distances;  // [count, length, length]
  const float* discounts;  // this and the other columns are for all rows
};

struct Facilities : Span {
  int64_t length;
  const float *table, *discounts;

  __device__ Facilities(const Tables& all, int64_t group)
      : Span(all.spans[group]),
        length(all.length),
        table(all.distances + group * length * length),
        discounts(all.discounts + first) {}

  __device__ float cost(int64_t row, int64_t served) const {
    return table[row * length + served] - discounts[row];
  }

  // By the block. Every block adds in the same order, and so gets the same bits.
  __device__ float gain(int64_t row, const float* costs, const float* masses,
                        const float* own_masses) const {
    __shared__ float of_warp[kThreads / kWarp];
    float sum = 0;
#pragma unroll 4
    for (int64_t i = threadIdx.x; i < count; i += blockDim.x) {
      sum += fmaxf(costs[i] - cost(row, i), 0) * (i == row ? own_masses : masses)[first + i];
    }
    sum = warp_sum(sum);
    __syncthreads();
    if (threadIdx.x % kWarp == 0) of_warp[threadIdx.x / kWarp] = sum;
    __syncthreads();
    sum = 0;
    for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp) sum += of_warp[warp];
    return fmaxf(sum, 0);  // which also turns NaN into 0
  }

  __device__ Leader leader(const float* gains, int64_t except) const {
    Leader best = {kPicked, -1};
    for (int64_t i = threadIdx.x; i < count; i += blockDim.x) {
      if (i != except) best = Ranking().ahead(best, {gains[i], i});
    }
    return Ranking().block_leader(best);
  }
};

// The blocks are dealt out to the groups as teams. If there are too few, each serves several alone.
//
// A gain only falls, so an outdated one is an upper bound. For each pick, every block brings the
// leader's gain up to date, and then those of its own rows that are not below that. The team meets,
// and the leader is then exact. Steps write to two halves of `gains` in turn, as a slow block may
// still be reading one.
__global__ void HYPCORE_BOUNDS locate(Tables all, const float* masses, const float* own_masses,
                                      const float* first_costs, int64_t steps, float* all_gains,
                                      int64_t* picks, float* pick_gains) {
  float* costs = dynamic_shared<float>();  // of all the group's rows; a thread touches only its own
  const int64_t rank = blockIdx.x / all.count, home = blockIdx.x % all.count;
  const int64_t team = ceil_div(gridDim.x - home, all.count);
  for (int64_t group = home; group < all.count; group += gridDim.x) {
    const Facilities own(all, group);
    const auto gain_of = [&](int64_t row) { return own.gain(row, costs, masses, own_masses); };
    float *old = all_gains + 2 * group * all.length, *gains = old + all.length;
    for (int64_t i = threadIdx.x; i < own.count; i += blockDim.x) {
      costs[i] = first_costs[own.first + i];
    }
    for (int64_t row = rank; row < own.count; row += team) {
      const float gain = gain_of(row);
      if (threadIdx.x == 0) gains[row] = gain;
    }
    for (int64_t step = 0; step < steps; ++step) {
      gridDim.x > all.count ? cooperative_groups::this_grid().sync() : __syncthreads();
      if (step >= own.size) continue;
      float* const newest = gains;
      gains = old, old = newest;
      const Leader pick = own.leader(old, -1);
      if (rank + threadIdx.x == 0) {
        picks[own.first_slot + step] = own.first + pick.row;
        pick_gains[own.first_slot + step] = float(pick.value);
      }
      if (step + 1 == own.size) continue;
      for (int64_t i = threadIdx.x; i < own.count; i += blockDim.x) {
        costs[i] = fminf(costs[i], own.cost(pick.row, i));
      }
      const float bar = gain_of(own.leader(old, pick.row).row);
      for (int64_t row = rank; row < own.count; row += team) {
        float gain = row == pick.row ? kPicked : old[row];
        if (gain > 0 && gain >= bar) gain = gain_of(row);
        if (threadIdx.x == 0) gains[row] = gain;
      }
    }
  }
}

struct Served {
  int row, server;  // −1 if no pick serves it
  float best, second, mass;
};

// A block takes a group. A thread first finds who serves its row, and then what would be gained if
// that row came in: what all rows would save, less what those of the pick that goes would lose.
__global__ void HYPCORE_BOUNDS improve(Tables all, const float* masses, const float* first_costs,
                                       const bool* is_barred, float rounding, int64_t* picks) {
  __shared__ int servers[kThreads];
  __shared__ Served by_server[kThreads];
  const Facilities own(all, blockIdx.x);
  const int count = int(own.count), size = int(own.size), row = threadIdx.x;
  // The table is symmetric, and this way round neighbouring threads read neighbouring entries.
  const auto cost = [&](int64_t y, int x) {
    return own.table[x * own.length + y] - own.discounts[y];
  };
  picks += own.first_slot;
  for (int step = 0; step < count; ++step) {  // a bound, since rounding might lead in a circle
    Served served = {row, -1, 0, float(kInfinity), 0};
    if (row < count) {
      served.best = first_costs[own.first + row], served.mass = masses[own.first + row];
      for (int p = 0; p < size; ++p) {
        const float offer = cost(picks[p] - own.first, row);
        served.second = fminf(served.second, fmaxf(served.best, offer));
        if (offer < served.best) served.best = offer, served.server = p;
      }
    }
    servers[row] = served.server;
    __syncthreads();
    int place = 0;
    for (int x = 0; x < count; ++x) place += servers[x] < served.server + (x < row);
    if (row < count) by_server[place] = served;
    __syncthreads();

    float saving = 0, least = float(kInfinity);
    int leaving = 0;
    for (int p = -1, at = 0; p < size && row < count; ++p) {
      float loss = 0;
      for (; at < count && by_server[at].server == p; ++at) {
        const Served x = by_server[at];
        const float offer = cost(row, x.row);
        saving += fmaxf(x.best - offer, 0) * x.mass;
        loss += fmaxf(fminf(offer, x.second) - x.best, 0) * x.mass;
      }
      if (p >= 0 && loss < least) least = loss, leaving = p;
    }
    const bool may_enter = row < count && !is_barred[own.first + row];
    const float gain = may_enter ? fmaxf(saving - (1 + rounding) * least, 0) : 0;
    const Leader best = Ranking().block_leader({gain, row});
    if (best.value == 0) return;
    if (best.row == row) picks[leaving] = own.first + row;
    __syncthreads();
  }
}

}  // namespace

// `spans` is [count, 4], and no group has more picks than `steps`. `length` floats must fit shared
// memory, and `gains` is scratch space of [count, 2, length].
HYPCORE_EXPORT Failure hypcore_facility_location(const Queue* queue, int64_t count, int64_t length,
                                                 const int64_t* spans, const float* tables,
                                                 const float* discounts, const float* masses,
                                                 const float* own_masses, const float* costs,
                                                 int64_t steps, float* gains, int64_t* picks,
                                                 float* pick_gains) {
  const bool is_small = length < 4 * kWarp;  // so that one warp serves best
  Launcher launch(*queue);
  launch(locate,
         {is_small ? count : count * length, is_small ? kWarp : kThreads, length * sizeof(float),
          !is_small},
         Tables{count, length, reinterpret_cast<const Span*>(spans), tables, discounts}, masses,
         own_masses, costs, steps, gains, picks, pick_gains);
  return launch.failure();
}

// Changes `picks`, each of which is a row of its own group. `length` is at most kThreads.
HYPCORE_EXPORT Failure hypcore_exchange(const Queue* queue, int64_t count, int64_t length,
                                        const int64_t* spans, const float* tables,
                                        const float* discounts, const float* masses,
                                        const float* costs, const bool* is_barred, double rounding,
                                        int64_t* picks) {
  Launcher launch(*queue);
  launch(improve, {count, int(ceil_div(length, kWarp) * kWarp)},
         Tables{count, length, reinterpret_cast<const Span*>(spans), tables, discounts}, masses,
         costs, is_barred, float(rounding), picks);
  return launch.failure();
}

}  // namespace hypcore
