// One block's share of a traversal that makes a pass for each pick.
//
// Each row belongs to one thread throughout, and no other thread touches its min-distance or its
// copy of the coordinates.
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
        skip_(rank * kThreads),
        stride_(blocks * kThreads) {}

  __device__ int64_t steps() const { return set_.steps(); }

  // Pads the result, transposes the rows and sets their min-distances. Returns their leader.
  __device__ Leader start() const {
    set_.pad_result(skip_ + threadIdx.x, stride_);
    Leader best = nobody();
    for (int64_t first = set_.begin + skip_; first < set_.end; first += stride_) {
      Tile<T> tile(rows_, first, set_.end);
      const int64_t row = tile.row();
      tile.for_each_coordinate([&](int64_t d, T z) { columns_[d * rows_.count + row] = z; });
      if (!tile.has_row()) continue;
      best = set_.ranking().ahead(best, {min_dists_[row] = set_.first_min_dist(row), row});
    }
    return set_.ranking().block_leader(best);
  }

  // Takes `pick` and lowers the other min-distances. Returns the leader that remains.
  __device__ Leader advance(Leader pick) const {
    Leader best = nobody();
    for (int64_t row = set_.begin + skip_ + threadIdx.x; row < set_.end; row += stride_) {
      double min_dist = min_dists_[row];
      if (row == pick.row) {
        min_dists_[row] = min_dist = kTaken;
      } else if (min_dist > 0) {  // then so is the pick's, and both factors are positive
        const double s2 = squared_chord(row, pick.row) * rows_.w[pick.row] * rows_.w[row];
        if (s2 < min_dist) min_dists_[row] = min_dist = s2;
      }
      best = set_.ranking().ahead(best, {min_dist, row});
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

  __device__ void record(int64_t step, Leader leader) const {
    if (skip_ + threadIdx.x == 0) set_.record(step, leader);
  }

 private:
  __device__ double squared_chord(int64_t row, int64_t pick) const {
    const T* anchor = coordinates<T>(rows_, pick);
    T sum = 0;
#pragma unroll 8
    for (int64_t d = 0; d < rows_.dim; ++d) {
      sum = add_square(sum, columns_[d * rows_.count + row], anchor[d]);
    }
    return is_trusted(sum) ? sum : wide_squared_chord<T>(rows_, row, rows_, pick);
  }

  const OneSet set_;
  const Rows& rows_;
  T* columns_;
  double* min_dists_;
  int64_t skip_, stride_;  // in rows: to this block's first tile, and between its tiles
};

}  // namespace hypcore
