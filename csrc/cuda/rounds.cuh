// Farthest-first traversal of one long set by the whole grid, with many picks for each pass.
//
// A round has four steps, and the grid meets after each:
//
// 1. The rows are dealt into groups. Each puts its few farthest rows in the *front*, and notes the
//    next as its *floor*.
// 2. The s² between every two rows of the front go into a table.
// 3. One block traverses the front by that table, while its best is ahead of every floor. Other
//    rows can only have fallen, so these picks are exact. The first always is.
// 4. All rows meet the round's picks, in one tiled pass.
//
// Steps 2 and 4 share their arithmetic, so a row and its copy get the same bits.
#pragma once

#include <cooperative_groups.h>

#include "traversal.cuh"

namespace hypcore {

constexpr int kOffered = 8, kSlotBits = 11;  // by each group, and for a place in the front
constexpr int kMostGroups = (1 << kSlotBits) / kOffered;

// Memory that the rounds may overwrite. torch_hypcore/ops/native.py mirrors it.
struct RoundScratch {
  int64_t groups;
  double* min_dists;  // [count]
  Leader* leaders;    // [front + groups]: the front, and then the floors
  void* z;            // [2 · front, dim]: the front, and then the round's picks
  double* w;          // [2 · front]
  double* table;      // [front, front]
  int64_t* made;      // [1 + front]: the number of the round's picks, and their slots
};

template <class T>
class Rounds {
 public:
  __device__ Rounds(const Traversals& all, const RoundScratch& scratch, int64_t set)
      : set_(all, set), scratch_(scratch), front_size_(scratch.groups * kOffered) {}

  __device__ void run() const {
    const auto grid = cooperative_groups::this_grid();
    const int64_t thread = int64_t(blockIdx.x) * kThreads + threadIdx.x;
    const int64_t threads = int64_t(gridDim.x) * kThreads;
    set_.pad_result(thread, threads);
    for (int64_t row = set_.begin + thread; row < set_.end; row += threads) {
      scratch_.min_dists[row] = set_.first_min_dist(row);
    }
    grid.sync();
    // The leader after the last pick gives the cover, so there is one step more.
    for (int64_t step = 0; step <= set_.steps();) {
      for (int64_t group = thread / kWarp; group < scratch_.groups; group += threads / kWarp) {
        offer(group);
      }
      grid.sync();
      tabulate();
      grid.sync();
      if (blockIdx.x == 0) traverse_front(step);
      grid.sync();
      const int64_t made = scratch_.made[0];
      if ((step += made) <= set_.steps()) meet_picks(made);
      grid.sync();
    }
  }

 private:
  static constexpr int kEach = (1 << kSlotBits) / kThreads;  // rows of the front, for a thread

  __device__ Rows gathered(int64_t first, int64_t count) const {
    const int64_t dim = set_.all.rows.dim;
    return {static_cast<T*>(scratch_.z) + first * dim, scratch_.w + first, count, dim, 0};
  }

  // By a warp.
  __device__ void copy_row(const Rows& from, int64_t row, int64_t slot) const {
    T* target = static_cast<T*>(scratch_.z) + slot * from.dim;
    for (int64_t d = threadIdx.x % kWarp; d < from.dim; d += kWarp) {
      target[d] = row < 0 ? 0 : coordinates<T>(from, row)[d];
    }
    if (threadIdx.x % kWarp == 0) scratch_.w[slot] = row < 0 ? 0 : from.w[row];
  }

  // The best that is behind `bound`, of the rows from `row` on at that stride.
  __device__ Leader best_behind(const Leader* bound, int64_t row, int64_t stride) const {
    Leader best = nobody();
    for (; row < set_.end; row += stride) {
      const Leader own = {scratch_.min_dists[row], row};
      if (!bound || set_.ranking().is_ahead(*bound, own)) best = set_.ranking().ahead(best, own);
    }
    return best;
  }

  // By a warp. Neighbouring rows are in different groups, as they are often far out together.
  __device__ void offer(int64_t group) const {
    const int64_t lane = threadIdx.x % kWarp, first = set_.begin + group, apart = scratch_.groups;
    Leader own = best_behind(nullptr, first + lane * apart, kWarp * apart);
    for (int rank = 0;; ++rank) {
      const Leader best = set_.ranking().warp_leader(own);
      const int64_t slot = rank < kOffered ? group * kOffered + rank : front_size_ + group;
      if (lane == 0) scratch_.leaders[slot] = best;
      if (rank == kOffered) return;
      copy_row(set_.all.rows, best.row, slot);
      if (best.row < 0) continue;
      // All lanes search the rows of the lane that held it, for that lane's next.
      const int64_t holder = (best.row - first) / apart % kWarp;
      const Leader next = set_.ranking().warp_leader(
          best_behind(&best, first + (holder + kWarp * lane) * apart, kWarp * kWarp * apart));
      if (lane == holder) own = next;
    }
  }

  __device__ void tabulate() const {
    const Rows front = gathered(0, front_size_);
    const int64_t tiles = ceil_div(front_size_, kThreads);
    const int64_t tasks = tiles * ceil_div(front_size_, kAnchorGroup<T>);
    for (int64_t task = blockIdx.x; task < tasks; task += gridDim.x) {
      Tile<T> tile(front, task % tiles * kThreads, front_size_);
      const int64_t row = tile.row(), first = task / tiles * kAnchorGroup<T>;
      tile.template for_each_anchor<T>(front, first, [&](int64_t pick, T sum, T) {
        scratch_.table[pick * front_size_ + row] = s_squared(sum, front, row, front, pick);
      });
    }
  }

  // A thread keeps its rows of the front in registers, each with its slot below its index.
  __device__ void traverse_front(int64_t step) const {
    const Ranking ranking = {set_.all.priority, kSlotBits};
    const auto tagged = [&](int64_t slot, int64_t tag) {
      const Leader leader = scratch_.leaders[slot];
      return Leader{leader.value, leader.row * (1 << kSlotBits) + tag};
    };
    const Leader none = {kTaken, -(1 << kSlotBits)};
    const Leader floor = ranking.block_leader(
        threadIdx.x < scratch_.groups ? tagged(front_size_ + threadIdx.x, 0) : none);
    Leader own[kEach];
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const int64_t slot = threadIdx.x + i * kThreads;
      own[i] = slot < front_size_ ? tagged(slot, slot) : none;
    }
    int64_t made = 0;
    for (; step + made <= set_.steps() && made < front_size_; ++made) {
      Leader best = none;
#pragma unroll
      for (int i = 0; i < kEach; ++i) best = ranking.ahead(best, own[i]);
      best = ranking.block_leader(best);
      if (floor.value != kTaken && !ranking.is_ahead(best, floor)) break;
      const int64_t slot = best.row & ((1 << kSlotBits) - 1), row = best.row >> kSlotBits;
      if (threadIdx.x == 0) {
        set_.record(step + made, {best.value, row});
        scratch_.made[1 + made] = slot;
        if (row >= 0) scratch_.min_dists[row] = kTaken;
      }
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        if (own[i].row == best.row) {
          own[i].value = kTaken;
        } else if (own[i].value > 0) {  // then so is the pick's
          const double s2 = scratch_.table[slot * front_size_ + threadIdx.x + i * kThreads];
          if (s2 < own[i].value) own[i].value = s2;
        }
      }
    }
    if (threadIdx.x == 0) scratch_.made[0] = made;
    __syncthreads();
    for (int64_t i = threadIdx.x / kWarp; i < made; i += kThreads / kWarp) {
      copy_row(gathered(0, front_size_), scratch_.made[1 + i], front_size_ + i);
    }
  }

  __device__ void meet_picks(int64_t made) const {
    const Rows &rows = set_.all.rows, picks = gathered(front_size_, made);
    const int64_t stride = int64_t(gridDim.x) * kThreads;
    for (int64_t first = set_.begin + int64_t(blockIdx.x) * kThreads; first < set_.end;
         first += stride) {
      Tile<T> tile(rows, first, set_.end);
      const int64_t row = tile.row();
      double least = tile.has_row() ? scratch_.min_dists[row] : 0;
      for (int64_t group = 0; group < made; group += kAnchorGroup<T>) {
        tile.template for_each_anchor<T>(picks, group, [&](int64_t pick, T sum, T) {
          // A pick without a positive factor comes only once no row has a distance left.
          if (least > 0 && picks.w[pick] > 0)
            least = fmin(least, s_squared(sum, rows, row, picks, pick));
        });
      }
      if (tile.has_row()) scratch_.min_dists[row] = least;
    }
  }

  __device__ static double s_squared(T sum, const Rows& rows, int64_t row, const Rows& picks,
                                     int64_t pick) {
    const double chord2 = is_trusted(sum) ? sum : wide_squared_chord<T>(rows, row, picks, pick);
    return chord2 * picks.w[pick] * rows.w[row];
  }

  const OneSet set_;
  const RoundScratch& scratch_;
  const int64_t front_size_;
};

}  // namespace hypcore
