// Farthest-first traversal of one long set by the whole grid, with many picks for each pass.
//
// A round has five steps, and the grid meets after each:
//
// 1. The rows are dealt into groups. Each puts its few farthest rows in the *front*, and notes the
//    next as its *floor*.
// 2. The s² between every two rows of the front go into a table.
// 3. One block traverses the front by that table, while its best is ahead of every floor. Other
//    rows can only have fallen, so these picks are exact. The first always is.
// 4. The picks are written out.
// 5. All rows meet them, in one tiled pass.
//
// Steps 2 and 5 share their arithmetic, so a row and its copy get the same bits.
#pragma once

#include <cooperative_groups.h>

#include "traversal.cuh"

namespace hypcore {

constexpr int kOffered = 8, kSlotBits = 10;  // by each group, and for a place in the front
constexpr int kMostGroups = (1 << kSlotBits) / kOffered;

// Memory that the rounds may overwrite. torch_hypcore/ops/native.py mirrors it.
struct RoundScratch {
  int64_t groups;
  double* min_dists;  // [count]
  Leader* leaders;    // [2 · front + groups]: the front, the round's picks, and the floors
  void* z;            // [2 · front, dim]: the front, and then the round's picks
  double* w;          // [2 · front]
  double* table;      // [front, front]
  int64_t* made;      // the number of the round's picks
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
      for (int64_t group = blockIdx.x; group < scratch_.groups; group += gridDim.x) offer(group);
      grid.sync();
      tabulate();
      grid.sync();
      if (blockIdx.x == 0) traverse_front(lesser(set_.steps() + 1 - step, front_size_));
      grid.sync();
      const int64_t made = *scratch_.made;
      for (int64_t i = thread / kWarp; i < made; i += threads / kWarp) take(i, step + i);
      grid.sync();
      if ((step += made) <= set_.steps()) meet_picks(made);
      grid.sync();
    }
  }

 private:
  static constexpr int kEach = (1 << kSlotBits) / kThreads;  // rows of the front, for a thread
  // As many as the registers hold, since wide rows are read once for each group.
  static constexpr int kPicksAtOnce = 3 * kAnchorGroup<T> / 2;

  __device__ Leader* picks() const { return scratch_.leaders + front_size_; }
  __device__ Leader* floors() const { return scratch_.leaders + 2 * front_size_; }

  __device__ Rows gathered(int64_t first, int64_t count) const {
    const int64_t dim = set_.all.rows.dim;
    return {static_cast<T*>(scratch_.z) + first * dim, scratch_.w + first, count, dim, 0};
  }

  // By a warp.
  __device__ void copy_row(int64_t row, int64_t slot) const {
    const Rows& rows = set_.all.rows;
    T* target = static_cast<T*>(scratch_.z) + slot * rows.dim;
    for (int64_t d = threadIdx.x % kWarp; d < rows.dim; d += kWarp) {
      target[d] = row < 0 ? 0 : coordinates<T>(rows, row)[d];
    }
    if (threadIdx.x % kWarp == 0) scratch_.w[slot] = row < 0 ? 0 : rows.w[row];
  }

  // This thread's best row of the group that is behind `bound`. Neighbouring rows are in different
  // groups, as they are often far out together.
  __device__ Leader best_behind(const Leader* bound, int64_t group) const {
    const int64_t apart = scratch_.groups;
    Leader best = nobody();
    for (int64_t row = set_.begin + group + threadIdx.x * apart; row < set_.end;
         row += kThreads * apart) {
      const Leader own = {scratch_.min_dists[row], row};
      if (!bound || set_.ranking().is_ahead(*bound, own)) best = set_.ranking().ahead(best, own);
    }
    return best;
  }

  // By a block, whose i-th warp copies the i-th row.
  __device__ void offer(int64_t group) const {
    static_assert(kOffered == kThreads / kWarp);
    const unsigned warp = threadIdx.x / kWarp;
    Leader own = best_behind(nullptr, group), offered = own;
    for (unsigned rank = 0; rank < kOffered; ++rank) {
      const Leader best = set_.ranking().block_leader(own);
      if (rank == warp) offered = best;
      if (best.row == own.row && best.row >= 0) own = best_behind(&best, group);
    }
    const Leader floor = set_.ranking().block_leader(own);
    if (threadIdx.x == 0) floors()[group] = floor;
    if (threadIdx.x % kWarp == 0) scratch_.leaders[group * kOffered + warp] = offered;
    copy_row(offered.row, group * kOffered + warp);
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
  __device__ void traverse_front(int64_t most) const {
    const Ranking ranking = {set_.all.priority, kSlotBits};
    const auto tagged = [](Leader leader, int slot) {
      return Leader{leader.value, leader.row * (1 << kSlotBits) + slot};
    };
    const Leader floor = ranking.block_leader(
        tagged(threadIdx.x < scratch_.groups ? floors()[threadIdx.x] : nobody(), 0));
    const int size = int(front_size_);
    Leader own[kEach];
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const int slot = threadIdx.x + i * kThreads;
      own[i] = slot < size ? tagged(scratch_.leaders[slot], slot) : tagged(nobody(), 0);
    }
    int made = 0;
    for (; made < most; ++made) {
      const Leader best = ranking.block_leader(ranking.thread_leader<kEach>(own));
      const double* line = scratch_.table + int(best.row & ((1 << kSlotBits) - 1)) * size;
      double s2[kEach];
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        s2[i] = own[i].value > 0 ? line[threadIdx.x + i * kThreads] : kInfinity;
      }
      if (floor.value != kTaken && !ranking.is_ahead(best, floor)) break;
      if (threadIdx.x == 0) picks()[made] = {best.value, best.row >> kSlotBits};
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        own[i].value = own[i].row == best.row ? kTaken
                       : s2[i] < own[i].value ? s2[i]
                                              : own[i].value;
      }
    }
    if (threadIdx.x == 0) *scratch_.made = made;
  }

  // The round's i-th pick, by a warp.
  __device__ void take(int64_t i, int64_t step) const {
    const Leader pick = picks()[i];
    copy_row(pick.row, front_size_ + i);
    if (threadIdx.x % kWarp) return;
    set_.record(step, pick);
    if (pick.value != kTaken) scratch_.min_dists[pick.row] = kTaken;
  }

  __device__ void meet_picks(int64_t made) const {
    const Rows &rows = set_.all.rows, picks = gathered(front_size_, made);
    const int64_t stride = int64_t(gridDim.x) * kThreads;
    for (int64_t first = set_.begin + int64_t(blockIdx.x) * kThreads; first < set_.end;
         first += stride) {
      Tile<T> tile(rows, first, set_.end);
      const int64_t row = tile.row();
      double least = tile.has_row() ? scratch_.min_dists[row] : 0;
      for (int64_t group = 0; group < made; group += kPicksAtOnce) {
        tile.template for_each_anchor<T, kPicksAtOnce>(picks, group, [&](int64_t pick, T sum, T) {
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
