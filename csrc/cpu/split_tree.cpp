// A balanced tree over profiles, each node split at the median along its principal direction.
#include "groups.h"
#include "profile.h"

namespace hypcore {
namespace {

// As in torch_hypcore/ops/trees.py.
constexpr int kMostSampled = 128, kIterations = 3;

struct Member {
  float projection;
  int32_t row;
};

// To a largest entry of 1, so that no square leaves the range of float.
Profile rescaled(const Profile& profile) {
  Vec<float> largest{};
  for (const Vec<float> part : profile.parts) largest = greater(greater(part, -part), largest);
  const float scale = greatest_lane<float>(largest);
  Profile result{};
  if (scale > 0x1p-120f) result.add(1 / scale, profile);
  return result;
}

// Power iteration on an even sample of the members, from the one farthest from their mean. Each
// loses its own mean first, so the direction sums to 0 and ignores how far out a row lies.
Profile principal_direction(const float* profiles, const Member* members, int64_t count) {
  Profile sample[kMostSampled], mean{}, ones;
  for (Vec<float>& part : ones.parts) part = splat(1.0f);
  const int64_t stride = ceil_div(count, kMostSampled), size = ceil_div(count, stride);
  for (int64_t i = 0; i < size; ++i) {
    sample[i] = Profile::at(profiles, members[i * stride].row);
    sample[i].add(-sample[i].dot(ones) / Profile::kLength, ones);
    mean.add(1.0f / size, sample[i]);
  }
  Profile direction{};
  float farthest = -1;
  for (int64_t i = 0; i < size; ++i) {
    sample[i].add(-1, mean);
    const float reach = sample[i].dot(sample[i]);
    if (reach > farthest) farthest = reach, direction = sample[i];
  }
  for (int step = 0; step < kIterations; ++step) {
    const Profile before = rescaled(direction);
    direction = {};
    for (int64_t i = 0; i < size; ++i) direction.add(sample[i].dot(before), sample[i]);
  }
  return rescaled(direction);
}

// Node i has the children 2i and 2i + 1. Entry 0 of the results is not written.
void split(Call& call, int64_t count, const float* profiles, int64_t leaves, float* directions,
           float* thresholds) {
  std::vector<Member> all(count);
  for (int32_t row = 0; row < count; ++row) all[row].row = row;
  for (int64_t nodes = 1; nodes < leaves; nodes *= 2) {
    const int64_t length = count / nodes;
    call.parallel_ranges(nodes, 1, 400.0 * length, [&](int64_t begin, int64_t end) {
      for (int64_t node = begin; node < end; ++node) {
        Member *members = &all[node * length], *middle = members + length / 2;
        const Profile direction = principal_direction(profiles, members, length);
        for (Member* member = members; member < members + length; ++member) {
          const float projection = Profile::at(profiles, member->row).dot(direction);
          member->projection = std::isnan(projection) ? 0 : projection;
        }
        const auto is_before = [](Member a, Member b) { return a.projection < b.projection; };
        std::nth_element(members, middle, members + length, is_before);
        const float below = std::max_element(members, middle, is_before)->projection;
        std::memcpy(directions + (nodes + node) * Profile::kLength, &direction, sizeof direction);
        thresholds[nodes + node] = (below + middle->projection) / 2;
      }
    });
  }
}

}  // namespace

// Each group's number of leaves is a power of two that divides its number of profiles.
HYPCORE_EXPORT int hypcore_split_tree(const Interpreter* python, int threads, const float* profiles,
                                      const Groups* groups, float* directions, float* thresholds) {
  return Call::run(python, threads, [&](Call& call) {
    const auto work = [](double count, double leaves) { return 400 * count * std::log2(leaves); };
    for_each_group(call, *groups, work, [&](Span rows, Span leaves) {
      split(call, rows.size(), profiles + rows.begin * Profile::kLength, leaves.size(),
            directions + leaves.begin * Profile::kLength, thresholds + leaves.begin);
    });
  });
}

}  // namespace hypcore
