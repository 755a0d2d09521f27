// Balanced trees over profiles, as in csrc/cpu/split_tree.cpp. A block splits one node, so a tree
// does not depend on what else is in the call.
#include <cstring>

#include "runtime.cuh"

namespace hypcore::trees {
namespace {

// As in torch_hypcore/ops/trees.py.
constexpr int kLandmarks = 32, kMostSampled = 128, kIterations = 3;

struct alignas(16) Profile {
  float values[kLandmarks];
};

__device__ float dot(const float* a, const float* b) {
  float sum = 0;
  for (int j = 0; j < kLandmarks; ++j) sum += a[j] * b[j];
  return sum;
}

// Keys are in the order of their floats.
__device__ uint32_t key_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}

__device__ float value_of(uint32_t key) {
  const uint32_t bits = key >> 31 ? key ^ 1u << 31 : ~key;
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// The profiles of one node. At the root they are not listed.
struct Members {
  const Profile* profiles;
  const uint32_t* listed;
  int64_t count;

  __device__ uint32_t row(int64_t i) const { return listed ? listed[i] : uint32_t(i); }
  __device__ Profile operator[](int64_t i) const { return profiles[row(i)]; }
};

// Power iteration on an even sample of the members, from the one farthest from their mean.
__device__ Profile principal_direction(const Members& members) {
  __shared__ float sample[kMostSampled][kLandmarks + 1], dots[kMostSampled], sum[kLandmarks];
  const int64_t stride = ceil_div(members.count, kMostSampled);
  const int size = int(ceil_div(members.count, stride)), own = threadIdx.x;
  if (own < size) {
    const Profile profile = members[own * stride];
    float total = 0;
    for (int j = 0; j < kLandmarks; ++j) total += profile.values[j];
    for (int j = 0; j < kLandmarks; ++j) sample[own][j] = profile.values[j] - total / kLandmarks;
  }
  __syncthreads();
  if (own < kLandmarks) {
    float total = 0;
    for (int i = 0; i < size; ++i) total += sample[i][own];
    const float mean = total / size;
    for (int i = 0; i < size; ++i) sample[i][own] -= mean;
  }
  __syncthreads();
  if (own < size) dots[own] = dot(sample[own], sample[own]);
  __syncthreads();
  if (own < kLandmarks) {
    int farthest = 0;
    for (int i = 1; i < size; ++i) farthest = dots[i] > dots[farthest] ? i : farthest;
    sum[own] = sample[farthest][own];
  }
  for (int step = 0;; ++step) {
    __syncthreads();
    float largest = 0x1p-120f;
    for (int j = 0; j < kLandmarks; ++j) largest = fmaxf(largest, fabsf(sum[j]));
    Profile direction;
    for (int j = 0; j < kLandmarks; ++j) direction.values[j] = sum[j] * (1 / largest);
    if (step == kIterations) return direction;
    if (own < size) dots[own] = dot(sample[own], direction.values);
    __syncthreads();
    if (own < kLandmarks) {
      float total = 0;
      for (int i = 0; i < size; ++i) total += dots[i] * sample[i][own];
      sum[own] = total;
    }
  }
}

struct Median {
  uint32_t key;
  uint32_t ties;  // the keys equal to it that belong to the lower half
};

// A radix selection. Each thread reads the keys at its own index and a block's strides from there.
__device__ Median median_of(const uint32_t* keys, int64_t count) {
  constexpr int kBits = 4, kDigits = 1 << kBits;
  __shared__ uint32_t counts[32 / kBits][kDigits];
  if (threadIdx.x < 32 / kBits * kDigits) counts[threadIdx.x / kDigits][threadIdx.x % kDigits] = 0;
  __syncthreads();
  Median median{0, uint32_t(count / 2)};
  for (int shift = 32 - kBits; shift >= 0; shift -= kBits) {
    uint32_t* tally = counts[shift / kBits];
    for (int64_t i = threadIdx.x; i < count; i += kThreads) {
      const uint32_t digit = (keys[i] ^ median.key) >> shift;
      if (digit < kDigits) atomicAdd(&tally[digit], 1u);
    }
    __syncthreads();
    uint32_t digit = 0;
    while (median.ties >= tally[digit]) median.ties -= tally[digit++];
    median.key |= digit << shift;
  }
  return median;
}

// Lists the members' halves, each in its present order. Thread 0 gets the value halfway between them.
__device__ float halve(const Members& members, const uint32_t* keys, uint32_t* halves) {
  __shared__ uint32_t lower[kThreads], tied[kThreads], highest[kThreads];
  const Median median = median_of(keys, members.count);
  const int64_t each = ceil_div(members.count, kThreads), begin = threadIdx.x * each;
  const int64_t end = lesser(begin + each, members.count);
  uint32_t below = 0, ties = 0, top = 0;
  for (int64_t i = begin; i < end; ++i) {
    ties += keys[i] == median.key;
    if (keys[i] < median.key) ++below, top = keys[i] > top ? keys[i] : top;
  }
  lower[threadIdx.x] = below, tied[threadIdx.x] = ties, highest[threadIdx.x] = top;
  __syncthreads();
  below = ties = 0;
  for (unsigned t = 0; t < threadIdx.x && begin < end; ++t) below += lower[t], ties += tied[t];
  int64_t left = below + lesser(ties, median.ties);
  for (int64_t i = begin; i < end; ++i) {
    const bool is_left = keys[i] == median.key ? ties++ < median.ties : keys[i] < median.key;
    halves[is_left ? left : members.count / 2 + i - left] = members.row(i);
    left += is_left;
  }
  for (int t = 0; t < kThreads && threadIdx.x == 0; ++t) top = highest[t] > top ? highest[t] : top;
  return (value_of(median.ties ? median.key : top) + value_of(median.key)) / 2;
}

// Splits the level that has so many `nodes` in each tree. The grid has a block for each entry.
__global__ void HYPCORE_BOUNDS split_level(const Profile* profiles, Groups groups, int64_t nodes,
                                           const uint32_t* listed, uint32_t* halves, uint32_t* keys,
                                           Profile* directions, float* thresholds) {
  const int64_t group = group_at(groups.others, groups.count, blockIdx.x);
  const int64_t node = blockIdx.x - groups.others[group] - nodes, first = groups.rows[group];
  if (node < 0 || node >= nodes) return;
  const int64_t count = (groups.rows[group + 1] - first) / nodes, begin = first + node * count;
  const Members members{profiles + first, nodes > 1 ? listed + begin : nullptr, count};
  const Profile direction = principal_direction(members);
  for (int64_t i = threadIdx.x; i < count; i += kThreads) {
    const float projection = dot(members[i].values, direction.values);
    keys[begin + i] = key_of(projection == projection ? projection : 0);
  }
  const float threshold = halve(members, keys + begin, halves + begin);
  if (threadIdx.x == 0) directions[blockIdx.x] = direction, thresholds[blockIdx.x] = threshold;
}

__global__ void HYPCORE_BOUNDS descend(const Profile* profiles, int64_t count, Groups groups,
                                       const Profile* directions, const float* thresholds,
                                       int64_t* found) {
  const int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (row >= count) return;
  const int64_t group = group_at(groups.rows, groups.count, row);
  const int64_t first = groups.others[group], leaves = groups.others[group + 1] - first;
  const Profile profile = profiles[row];
  int64_t node = 1;
  while (node < leaves) {
    const Profile direction = directions[first + node];
    node = 2 * node + (dot(profile.values, direction.values) > thresholds[first + node]);
  }
  found[row] = first + node - leaves;
}

}  // namespace

// There are `count` profiles and `leaves` leaves in all, and no tree has over `most_leaves`.
// `scratch` has 3 · `count` entries. Profiles and directions are aligned to 16 bytes.
HYPCORE_EXPORT Failure hypcore_split_tree(const Queue* queue, const float* profiles,
                                          const Groups* groups, float* directions,
                                          float* thresholds, int64_t count, int64_t leaves,
                                          int64_t most_leaves, uint32_t* scratch) {
  Launcher launch(*queue);
  for (int64_t level = 0; 1 << level < most_leaves; ++level) {
    launch(split_level, {leaves}, reinterpret_cast<const Profile*>(profiles), *groups, 1 << level,
           scratch + level % 2 * count, scratch + (level + 1) % 2 * count, scratch + 2 * count,
           reinterpret_cast<Profile*>(directions), thresholds);
  }
  return launch.failure();
}

HYPCORE_EXPORT Failure hypcore_descend_tree(const Queue* queue, const float* profiles,
                                            const Groups* groups, const float* directions,
                                            const float* thresholds, int64_t* found,
                                            int64_t count) {
  Launcher launch(*queue);
  launch(descend, {ceil_div(count, kThreads)}, reinterpret_cast<const Profile*>(profiles), count,
         *groups, reinterpret_cast<const Profile*>(directions), thresholds, found);
  return launch.failure();
}

}  // namespace hypcore::trees
