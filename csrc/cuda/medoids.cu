// A better centre among the rows of each cell, in one cooperative launch.
//
// `medoids` in torch_hypcore/ops/centers.py describes the method. A pass finds each cell's best row
// as the greatest of its *keys*: the leading bits of a value, and then the row. The greatest does
// not depend on the order of the atomics, so results repeat.
#include <cooperative_groups.h>

#include "tile.cuh"

namespace hypcore {
namespace {

using Key = unsigned long long;
constexpr int kScreenedCells = 1024;

struct Cells {
  Rows rows;
  const int64_t* labels;
  int64_t count;
  Key row_mask;  // above every row, so that only an empty cell has the key 0

  __device__ int64_t row_of(Key key) const { return int64_t(~key & row_mask); }
  __device__ double value_of(Key key) const { return __longlong_as_double(key & ~row_mask); }

  // Raises each cell's entry of `best` to its greatest key, and lets the grid meet.
  // bits_of(tile, cell) is called by whole blocks.
  template <class T, class Bits>
  __device__ void pass(Key* best, Bits bits_of) const {
    __shared__ unsigned screen[kScreenedCells];  // spares most rows an atomic on a busy address
    for (int cell = threadIdx.x; cell < kScreenedCells; cell += kThreads) screen[cell] = 0;
    const int64_t step = int64_t(gridDim.x) * kThreads;
    for (int64_t first = int64_t(blockIdx.x) * kThreads; first < rows.count; first += step) {
      Tile<T> tile(rows, first, rows.count);
      const int64_t label = labels[tile.has_row() ? tile.row() : first];
      const int64_t cell = label < 0 ? 0 : lesser(label, count - 1);  // no one has checked it
      const Key key = (bits_of(tile, cell) & ~row_mask) | (~Key(tile.row()) & row_mask);
      const bool is_screened = cell < kScreenedCells;
      __syncthreads();
      if (tile.has_row() && is_screened) atomicMax(screen + cell, unsigned(key >> 32));
      __syncthreads();
      if (tile.has_row() && (!is_screened || screen[cell] == key >> 32)) {
        atomicMax(best + cell, key);
      }
    }
    cooperative_groups::this_grid().sync();
  }

  // s² from this thread's row to that of `key`.
  template <class T>
  __device__ double square_to(Tile<T>& tile, Key key) const {
    const T* other = coordinates<T>(rows, row_of(key));
    double sum = 0;
    tile.for_each_coordinate([&](int64_t d, double own) { sum = add_square(sum, own, other[d]); });
    return tile.has_row() ? sum * rows.w[tile.row()] * rows.w[row_of(key)] : 0;
  }
};

// Each pass has its own part of `keys`. The first part goes on to hold the centres' radii.
template <class T>
__global__ void HYPCORE_BOUNDS improve(Cells cells, const double* squares, double tolerance,
                                       int64_t turns, Key* keys, double* bounds, int64_t* chosen) {
  const auto bits = [](double value) { return Key(__double_as_longlong(value)); };
  const auto beats = [&](Key key, int64_t cell) {
    return cells.value_of(key) < cells.value_of(keys[cell]) * (1 - tolerance);
  };
  cells.pass<T>(
      keys, [&](Tile<T>& tile, int64_t) { return bits(tile.has_row() ? squares[tile.row()] : 0); });
  for (Key* farthest = keys; turns > 0; --turns) {
    Key* trial = farthest + cells.count;
    cells.pass<T>(trial, [&](Tile<T>& tile, int64_t cell) {
      double bound = cells.square_to(tile, farthest[cell]);
      if (tile.has_row()) bounds[tile.row()] = bound = fmax(bound, bounds[tile.row()]);
      return ~bits(bound);
    });
    bool may_gain = false;
    for (int64_t cell = threadIdx.x; cell < cells.count; cell += kThreads) {
      may_gain |= trial[cell] && beats(~trial[cell], cell);
    }
    if (!__syncthreads_or(may_gain)) return;
    farthest = trial + cells.count;
    cells.pass<T>(farthest, [&](Tile<T>& tile, int64_t cell) {
      return bits(cells.square_to(tile, trial[cell]));
    });
    for (int64_t cell = threadIdx.x; cell < cells.count && blockIdx.x == 0; cell += kThreads) {
      if (!beats(farthest[cell], cell)) continue;
      keys[cell] = farthest[cell], chosen[cell] = cells.row_of(trial[cell]);
    }
  }
}

}  // namespace

// `keys` [2 · turns + 1, count] and `bounds` start at 0, and `chosen` at −1.
HYPCORE_EXPORT Failure hypcore_medoids(const Queue* queue, const Rows* rows, const int64_t* labels,
                                       const double* squares, int64_t count, double tolerance,
                                       int64_t turns, int64_t* keys, double* bounds,
                                       int64_t* chosen) {
  Launcher launch(*queue);
  Cells cells = {*rows, labels, count, 1};
  while (cells.row_mask < Key(rows->count)) cells.row_mask = 2 * cells.row_mask + 1;
  launch(rows->is_double ? improve<double> : improve<float>,
         {ceil_div(rows->count, kThreads), kThreads, 0, true}, cells, squares, tolerance, turns,
         reinterpret_cast<Key*>(keys), bounds, chosen);
  return launch.failure();
}

}  // namespace hypcore
