// Each row's distances to its nearest few anchors.
#include <cstring>

#include "anchor_scan.cuh"

namespace hypcore {
namespace {

constexpr int kMostNeighbors = 16;

// A double from 0 up, rounded to 22 digits: keys have its range and order, and compare far faster.
__device__ unsigned key_of(double value) {
  uint64_t bits;
  memcpy(&bits, &value, sizeof bits);
  return unsigned((bits + (1u << 30)) >> 31);
}

__device__ double value_of(unsigned key) {
  const uint64_t bits = uint64_t(key) << 31;
  double value;
  memcpy(&value, &bits, sizeof bits);
  return value;
}

struct Neighbors {
  int count;
  float* distances;

  // Keys of |Δz|² · w_anchor, descending, and 0 past the `count` that are wanted. Loops over them
  // are unrolled, to keep them in registers.
  struct Best {
    unsigned keys[kMostNeighbors];
  };

  // In place of the greatest: each entry becomes the median of three.
  __device__ static void insert(Best& best, unsigned key) {
    if (key >= best.keys[0]) return;
#pragma unroll
    for (int i = 0; i < kMostNeighbors; ++i) {
      const unsigned next = i + 1 < kMostNeighbors ? best.keys[i + 1] : 0;
      const unsigned offer = key > next ? key : next;
      if (offer < best.keys[i]) best.keys[i] = offer;
    }
  }

  template <class T>
  __device__ Best among(Part<T>& part) const {
    Best best;
#pragma unroll
    for (int i = 0; i < kMostNeighbors; ++i) best.keys[i] = i < count ? key_of(kInfinity) : 0;
    part.for_each_value([&](int, double value) { insert(best, key_of(value)); }, Nothing());
    return best;
  }

  __device__ void merge(Best& best, const Best& later) const {
#pragma unroll 4
    for (int i = 0; i < count; ++i) insert(best, later.keys[i]);
  }

  __device__ void record(int64_t row, double w, Best best) const {
#pragma unroll 1
    for (int rank = count - 1; rank >= 0; --rank) {
      distances[row * count + rank] = distance_of(value_of(best.keys[0]) * w);
      insert(best, 0);
    }
  }
};

}  // namespace

// `count` is from 1 to kMostNeighbors.
HYPCORE_EXPORT Failure hypcore_neighbor_distances(const Queue* queue, const Rows* rows,
                                                  const Rows* anchors, const Groups* groups,
                                                  int64_t count, float* distances,
                                                  double* scratch) {
  static_assert(sizeof(Neighbors::Best) == 8 * sizeof *scratch);
  return run_search(*queue, *rows, *anchors, groups, Neighbors{int(count), distances}, scratch);
}

}  // namespace hypcore
