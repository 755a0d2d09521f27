// One block's share of a traversal that makes a pass for each pick.
//
// Each row belongs to one thread throughout. No other thread touches its min-distance, or writes
// its copy of the coordinates.
#pragma once

#include "traversal.cuh"

namespace hypcore {

// Memory that a traversal may overwrite. torch_hypcore/ops/native.py mirrors it.
struct Scratch {
  void* columns;      // [dim, count], z transposed
  double* min_dists;  // [count]
  Leader* leaders;    // [2, blocks]
};

// Every thread of the block must call the methods that return a Leader, and all get the same one.
template <class T>
class Share {
 public:
  // The share of block `rank` among the `blocks` that work on `set`.
  __device__ Share(const Traversals& all, const Scratch& scratch, int64_t set, int64_t rank,
                   int64_t blocks)
      : set_(all, set),
        rows_(all.rows),
        columns_(static_cast<T*>(scratch.columns)),
        min_dists_(scratch.min_dists),
        rank_(rank),
        blocks_(blocks) {
    const int64_t length = kThreads * ceil_div(set_.end - set_.begin, blocks * kThreads);
    begin_ = set_.begin + rank * length, end_ = lesser(begin_ + length, set_.end);
  }

  __device__ const OneSet& set() const { return set_; }

  // Pads the result, transposes the rows and sets their min-distances. Returns their leader.
  __device__ Leader start() const {
    set_.pad_result(rank_ * kThreads + threadIdx.x, blocks_ * kThreads);
    Leader best = nobody();
    for (int64_t first = begin_; first < end_; first += kThreads) {
      Tile<T> tile(rows_, first, end_);
      const int64_t row = tile.row();
      tile.for_each_coordinate([&](int64_t d, T z) { columns_[d * rows_.count + row] = z; });
      if (!tile.has_row()) continue;
      best = set_.ranking().ahead(best, {min_dists_[row] = set_.first_min_dist(row), row});
    }
    return set_.ranking().block_leader(best);
  }

  // Takes `pick` and lowers the other min-distances. Returns the leader that remains.
  __device__ Leader advance(Leader pick) const {
    if (pick.row < 0) return pick;
    Leader best = nobody();
    for (int64_t first = begin_ + threadIdx.x; first < end_; first += kEach * kThreads) {
      best = set_.ranking().ahead(best, meet(pick.row, first));
    }
    return set_.ranking().block_leader(best);
  }

  __device__ Leader leader_of(const Leader* leaders, int64_t count) const {
    Leader best = nobody();
    for (int64_t i = threadIdx.x; i < count; i += kThreads) {
      best = set_.ranking().ahead(best, leaders[i]);
    }
    return set_.ranking().block_leader(best);
  }

 private:
  static constexpr int kEach = 8;  // rows whose loads a thread has in flight at once

  // Lowers the min-distances of this thread's next few rows. Returns their leader.
  __device__ Leader meet(int64_t pick, int64_t first) const {
    const int left = int(lesser(end_ - first, kEach * kThreads));
    const double pick_w = rows_.w[pick];
    Leader own[kEach];
    double w[kEach], chords[kEach];
    T sums[kEach] = {};
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const int64_t row = first + i * kThreads;
      const bool is_row = i * kThreads < left;
      own[i] = {is_row ? min_dists_[row] : kTaken, row}, w[i] = is_row ? rows_.w[row] : 0;
      if (row == pick && is_row) min_dists_[row] = own[i].value = kTaken;
    }
    const T* column = columns_;
#pragma unroll 2
    for (int64_t d = 0; d < rows_.dim; ++d, column += rows_.count) {
      const T anchor = column[pick];
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        sums[i] =
            add_square(sums[i], i * kThreads < left ? column[first + i * kThreads] : 0, anchor);
      }
    }
    // If a row's min-distance is positive, then so is the pick's, and so are both factors.
    unsigned doubts = 0;
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      chords[i] = sums[i], doubts |= unsigned(own[i].value > 0 && !is_trusted(sums[i])) << i;
    }
    if (doubts) {
#pragma unroll
      for (int i = 0; i < kEach; ++i) {
        if (doubts >> i & 1) chords[i] = wide_squared_chord<T>(rows_, own[i].row, rows_, pick);
      }
    }
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const double s2 = chords[i] * pick_w * w[i];
      if (own[i].value > 0 && s2 < own[i].value) min_dists_[own[i].row] = own[i].value = s2;
    }
    return set_.ranking().template thread_leader<kEach>(own);
  }

  const OneSet set_;
  const Rows& rows_;
  T* columns_;
  double* min_dists_;
  int64_t rank_, blocks_, begin_, end_;
};

}  // namespace hypcore
