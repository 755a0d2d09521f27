// The best of many rows, found by a thread, a warp or a block.
#pragma once

#include "runtime.cuh"

namespace hypcore {

struct alignas(16) Leader {
  double value;
  int64_t row;
};

// By value, then by priority where values are infinite, then by index. No value is NaN and fmax
// turns a NaN priority into −∞, so the order is total, and all threads and blocks agree on a
// leader.
class Ranking {
 public:
  // `tag_bits` are the low bits of `row` that the caller uses for itself.
  __device__ Ranking(const double* priority = nullptr, int tag_bits = 0)
      : priority_(priority), tag_bits_(tag_bits) {}

  __device__ bool is_ahead(Leader a, Leader b) const {
    if (priority_ && a.value == kInfinity && b.value == kInfinity) {
      const double of_a = priority_of(a), of_b = priority_of(b);
      if (of_a != of_b) return of_a > of_b;
    }
    return (a.value > b.value) | ((a.value == b.value) & (a.row < b.row));
  }

  __device__ Leader ahead(Leader a, Leader b) const { return is_ahead(a, b) ? a : b; }

  // Priorities seldom matter, and without them the comparisons have no branch.
  template <int kCount>
  __device__ Leader thread_leader(const Leader* own) const {
    const Leader best = Ranking().tournament<kCount>(own);
    return best.value == kInfinity ? tournament<kCount>(own) : best;
  }

  // Every thread of the block must call it, and all get the same result.
  __device__ Leader block_leader(Leader own) const {
    __shared__ Leader of_warp[kThreads / kWarp];
    const unsigned lane = threadIdx.x % kWarp, warps = blockDim.x / kWarp;
    const bool leads = leading_lane(own, true) == lane;
    __syncthreads();
    if (leads) of_warp[threadIdx.x / kWarp] = own;
    __syncthreads();
    return of_warp[leading_lane(of_warp[lane < warps ? lane : 0], lane < warps)];
  }

 private:
  __device__ double priority_of(Leader own) const {
    return fmax(priority_[own.row >> tag_bits_], -kInfinity);
  }

  template <int kCount>
  __device__ Leader tournament(const Leader* own) const {
    if constexpr (kCount == 1)
      return *own;
    else
      return ahead(tournament<kCount / 2>(own), tournament<kCount / 2>(own + kCount / 2));
  }

  // Among the lanes that are `in`, 32 bits at a time. The first 32 nearly always decide.
  __device__ unsigned leading_lane(Leader own, bool in) const {
    const int64_t key = ordered(own.value);
    unsigned lanes = __ballot_sync(~0u, in = is_highest(in, int(key >> 32)));
    if (lanes & (lanes - 1)) {
      in = is_highest(in, low_word(key));
      if (priority_) {
        in = is_highest(in, in && own.value == kInfinity ? ordered(priority_of(own)) : 0);
      }
      lanes = __ballot_sync(~0u, is_highest(in, ~own.row));
    }
    return __ffs(lanes) - 1;
  }

  // A whole number that rises with `value`, and is the same for both zeros.
  __device__ static int64_t ordered(double value) {
    const int64_t bits = __double_as_longlong(value);
    return bits < 0 ? -(bits & INT64_MAX) : bits;
  }

  __device__ static int low_word(int64_t key) { return int(unsigned(key) ^ 0x80000000u); }

  __device__ static bool is_highest(bool in, int64_t key) {
    return is_highest(is_highest(in, int(key >> 32)), low_word(key));
  }

  __device__ static bool is_highest(bool in, int key) {
    int highest = in ? key : INT32_MIN;
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
    for (int apart = kWarp / 2; apart > 0; apart /= 2) {
      highest = max(highest, __shfl_xor_sync(~0u, highest, apart));
    }
#else
    highest = __reduce_max_sync(~0u, highest);
#endif
    return in && key == highest;
  }

  const double* priority_;
  int tag_bits_;
};

}  // namespace hypcore
