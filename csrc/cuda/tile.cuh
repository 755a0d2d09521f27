// A block's rows, one for each thread.
//
// Threads that each read their own row would touch memory a row apart. So the block reads a *slab*
// of columns together, neighbouring threads taking neighbouring addresses, and hands the rows out
// through shared memory.
#pragma once

#include "runtime.cuh"

namespace hypcore {

template <class T>
__device__ const T* coordinates(const Rows& rows, int64_t row) {
  return static_cast<const T*>(rows.z) + row * rows.dim;
}

// A float sum serves between 2⁻¹⁰⁰, far above what its terms can lose to underflow, and overflow.
template <class T>
__device__ bool is_trusted(T sum) {
  return sizeof(T) == sizeof(double) || (sum >= T(0x1p-100) && sum < T(kInfinity));
}

// |Δz|² in double, for the few pairs whose sum is not trusted.
template <class T>
__device__ double wide_squared_chord(const Rows& rows, int64_t row, const Rows& others,
                                     int64_t other) {
  const T *a = coordinates<T>(rows, row), *b = coordinates<T>(others, other);
  double sum = 0;
#pragma unroll 1
  for (int64_t d = 0; d < rows.dim; ++d) sum = add_square(sum, double(a[d]), double(b[d]));
  return sum;
}

// The anchors whose sums, of type S, a thread keeps in registers at once.
template <class S>
constexpr int kAnchorGroup = 64 / sizeof(S);

// The methods that visit hold barriers, so every thread of the block must call them. They call
// `visit` only in threads that have a row.
template <class T>
class Tile {
 public:
  // The rows from `first` on, as far as `end` or the threads allow.
  __device__ Tile(const Rows& rows, int64_t first, int64_t end)
      : z_(coordinates<T>(rows, first)),
        dim_(rows.dim),
        first_(first),
        count_(unsigned(lesser(end - first, kThreads))) {}

  // This block's rows, in a launch that has a thread for each row.
  __device__ explicit Tile(const Rows& rows)
      : Tile(rows, int64_t(blockIdx.x) * kThreads, rows.count) {}

  __device__ bool has_row() const { return threadIdx.x < count_; }
  __device__ int64_t row() const { return first_ + threadIdx.x; }
  __device__ int64_t end() const { return first_ + count_; }

  // Calls visit(d, coordinate) along this thread's row.
  template <class Visit>
  __device__ void for_each_coordinate(Visit visit) {
    for (int64_t from = 0; from < dim_; from += kSlab) {
      const unsigned width = stage(from, [] {});
      if (!has_row()) continue;
      for (unsigned d = 0; d < width; ++d) visit(from + d, slab()[threadIdx.x][d]);
    }
  }

  // Calls visit(j, |Δz|², w_j), in the precision S, for the group of anchors from `first` on.
  template <class S, int kGroup = kAnchorGroup<S>, class Visit>
  __device__ void for_each_anchor(const Rows& anchors, int64_t first, Visit visit) {
    constexpr int kLoads = (kGroup + kRowsAtOnce - 1) / kRowsAtOnce;
    // The padding spreads a column over the banks, and keeps rows aligned for 16-byte reads.
    alignas(16) __shared__ S anchor_z[kSlab][kGroup + 16 / sizeof(S)];
    __shared__ S anchor_w[kGroup];
    const unsigned size = unsigned(lesser(anchors.count - first, kGroup));
    const T* z = coordinates<T>(anchors, first);
    const S w = threadIdx.x < size ? S(anchors.w[first + threadIdx.x]) : 0;

    S sums[kGroup] = {};
    for (int64_t from = 0; from < dim_; from += kSlab) {
      T loaded[kLoads];
      load(z, size, from, loaded);
      const unsigned width = stage(from, [&] {
#pragma unroll
        for (int i = 0; i < kLoads; ++i) {
          if (slot(i) < kGroup) anchor_z[column()][slot(i)] = loaded[i];
        }
        if (threadIdx.x < kGroup) anchor_w[threadIdx.x] = w;
      });
      if (!has_row()) continue;
#pragma unroll 2
      for (unsigned d = 0; d < width; ++d) {
        const S own = slab()[threadIdx.x][d];
#pragma unroll
        for (int a = 0; a < kGroup; ++a) sums[a] = add_square(sums[a], own, anchor_z[d][a]);
      }
    }
#pragma unroll
    for (unsigned a = 0; a < kGroup; ++a) {
      if (has_row() && a < size) visit(first + a, sums[a], anchor_w[a]);
    }
  }

 private:
  static constexpr int kSlab = 64 / sizeof(T), kRowsAtOnce = kThreads / kSlab;
  using Slab = T[kThreads][kSlab + 1];  // an odd stride spreads a column over all the banks

  __device__ static Slab& slab() {
    __shared__ Slab storage;
    return storage;
  }

  // Where in a slab this thread's i-th load lies.
  __device__ static unsigned slot(int i) { return threadIdx.x / kSlab + i * kRowsAtOnce; }
  __device__ static unsigned column() { return threadIdx.x % kSlab; }

  // This thread's share of a slab of `count` rows, and 0 past them. All loads are in flight at
  // once.
  template <int kLoads>
  __device__ void load(const T* z, unsigned count, int64_t from, T (&values)[kLoads]) const {
    if (from + column() >= dim_) count = 0;
    int64_t at = slot(0) * dim_ + from + column();
#pragma unroll
    for (int i = 0; i < kLoads; ++i, at += kRowsAtOnce * dim_) {
      values[i] = slot(i) < count ? z[at] : 0;
    }
  }

  // Copies the slab that starts at column `from`, unless it is still there, and lets `store` write
  // to shared memory between the same two barriers. Returns the slab's width.
  template <class Store>
  __device__ unsigned stage(int64_t from, Store store) {
    if (from == resident_) {
      __syncthreads();
    } else {
      T loaded[kSlab];
      load(z_, count_, resident_ = from, loaded);
      __syncthreads();
#pragma unroll
      for (int i = 0; i < kSlab; ++i) slab()[slot(i)][column()] = loaded[i];
    }
    store();
    __syncthreads();
    return unsigned(lesser(dim_ - from, kSlab));
  }

  const T* z_;
  int64_t dim_, first_;
  unsigned count_;
  int64_t resident_ = -1;
};

}  // namespace hypcore
