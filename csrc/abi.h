// The C interface of the native libraries. torch_hypcore/ops/native.py mirrors it.
//
// No torch or Python header is included, so a library survives an upgrade of either. All arrays
// are contiguous, and the caller has checked their sizes.
#pragma once

#include <cstdint>

#define HYPCORE_EXPORT extern "C" __attribute__((visibility("default")))

#ifdef __CUDACC__
#define HYPCORE_INLINE __host__ __device__ __forceinline__
#else
#define HYPCORE_INLINE inline __attribute__((always_inline))
#endif

namespace hypcore {

constexpr int kAbiVersion = 9;

// Points as (z, w): sinh²(d(x, y) / 2) = |z_x − z_y|² · w_x · w_y.
struct Rows {
  const void* z;    // [count, dim], float or double
  const double* w;  // [count]
  int64_t count;
  int64_t dim;
  int64_t is_double;
};

// Where each group begins among the rows, and among its anchors, picks or leaves.
struct Groups {
  int64_t count;
  const int64_t* rows;    // [count + 1], rising from 0
  const int64_t* others;  // likewise
};

// Several sets of rows laid end to end, and where the picks of each go.
struct Traversals {
  Rows rows;
  int64_t sets;
  const int64_t* row_offsets;   // [sets + 1], or null for sets of equal length
  const int64_t* pick_offsets;  // [sets + 1], or null for equal numbers of picks
  int64_t picks;                // in all
  const double* priority;   // [count]; the highest is picked while no row has a finite min-distance
  const double* min_dists;  // [count], s to rows chosen earlier, or null
  int64_t* indices;         // out [picks], within the set; −1 past its eligible rows
  double* radii;            // out [picks], s to the earlier picks
  double* cover;            // out [sets], the largest s that remains
  int64_t* evaluations;     // out [sets], distances computed, or null
};

HYPCORE_INLINE int64_t first_row(const Traversals& all, int64_t set) {
  return all.row_offsets ? all.row_offsets[set] : all.rows.count / all.sets * set;
}

HYPCORE_INLINE int64_t first_slot(const Traversals& all, int64_t set) {
  return all.pick_offsets ? all.pick_offsets[set] : all.picks / all.sets * set;
}

// Kept rows, and the terms on which they may vouch for another row.
struct Witnesses {
  Rows rows;
  double lambda_squared;
  double slack;  // the most by which a computed |Δz| is off, beyond its relative error
};

}  // namespace hypcore
