// The leaf of each profile in a tree from `hypcore_split_tree`.
#include <functional>

#include "groups.h"
#include "profile.h"

namespace hypcore {
namespace {

constexpr int kRows = kLanes<float>;  // go down together, so that their loads overlap

void descend(const float* profiles, Span rows, const float* directions, const float* thresholds,
             Span leaves, int64_t* found) {
  directions += leaves.begin * Profile::kLength, thresholds += leaves.begin;
  for (int64_t begin = rows.begin; begin < rows.end; begin += kRows) {
    int32_t nodes[kRows];
    std::fill_n(nodes, kRows, 1);
    for (int64_t level = 1; level < leaves.size(); level *= 2) {
      Vec<float> products[kRows];
      for (int i = 0; i < kRows; ++i) {
        const Profile profile = Profile::at(profiles, std::min(begin + i, rows.end - 1));
        products[i] = profile.products(Profile::at(directions, nodes[i]));
      }
      const Vec<float> projections = reduce_each<float>(products, std::plus());
      for (int i = 0; i < kRows; ++i)
        nodes[i] = 2 * nodes[i] + (projections[i] > thresholds[nodes[i]]);
    }
    for (int i = 0; i < std::min<int64_t>(kRows, rows.end - begin); ++i)
      found[begin + i] = leaves.begin + nodes[i] - leaves.size();
  }
}

}  // namespace

HYPCORE_EXPORT int hypcore_descend_tree(const Interpreter* python, int threads,
                                        const float* profiles, const Groups* groups,
                                        const float* directions, const float* thresholds,
                                        int64_t* found) {
  return Call::run(python, threads, [&](Call& call) {
    const auto work = [](double rows, double leaves) { return 64 * rows * std::log2(2 * leaves); };
    for_each_group(call, *groups, work, [&](Span rows, Span leaves) {
      call.parallel_ranges(rows.size(), kRows, work(1, leaves.size()), [&](auto begin, auto end) {
        const Span part{rows.begin + begin, rows.begin + end};
        descend(profiles, part, directions, thresholds, leaves, found);
      });
    });
  });
}

}  // namespace hypcore
