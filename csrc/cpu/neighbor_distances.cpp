// Each row's distances to its nearest few anchors.
#include "anchor_scan.h"

namespace hypcore {
namespace {

constexpr int kMostNeighbors = 16;

// Writes the first `count` entries of each row of `distances` [rows, width].
void find_neighbors(Call& call, const Rows& rows, const Rows& anchors, int64_t count,
                    float* distances, int64_t width) {
  for_each_tile(call, rows, anchors, [&](auto zero, int64_t begin, int64_t size, auto scan) {
    using S = decltype(zero);
    // Each row's least s² so far, ascending, after one entry that is below them all.
    S least[kScanTile][1 + kMostNeighbors];
    for (int64_t i = 0; i < size; ++i) {
      least[i][0] = 0, std::fill_n(least[i] + 1, kMostNeighbors, kInfinity<S>);
    }
    scan([&](int64_t i, int64_t block, Vec<S> s2) {
      S* list = least[i];
      for (unsigned hits = lane_bits(s2 < list[count]); hits; hits &= hits - 1) {
        const int lane = __builtin_ctz(hits);
        if (block * kLanes<S> + lane >= anchors.count) break;
        // An insertion without branches: each entry becomes the median of three.
        for (int at = kMostNeighbors - kLanes<S>; at >= 0; at -= kLanes<S>) {
          const Vec<S> moved = greater(load(list + at), splat(S(s2[lane])));
          store(list + at + 1, lesser(moved, load(list + at + 1)));
        }
      }
    });
    for (int64_t i = 0; i < size; ++i) {
      for (int at = 0; at < count; at += kLanes<S>) {
        const Vec<S> found = distance_of<S>(load(least[i] + 1 + at));
        for (int lane = 0; lane < std::min<int64_t>(kLanes<S>, count - at); ++lane) {
          distances[(begin + i) * width + at + lane] = found[lane];
        }
      }
    }
  });
}

}  // namespace

// `count` is from 1 to kMostNeighbors.
HYPCORE_EXPORT int hypcore_neighbor_distances(const Interpreter* python, int threads,
                                              const Rows* rows, const Rows* anchors,
                                              const Groups* groups, int64_t count,
                                              float* distances) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_group(call, groups, *rows, *anchors, [&](Span own, Span others) {
      float* part = distances + own.begin * count;
      if (others.size() < count) std::fill_n(part, own.size() * count, kInfinity<float>);
      if (others.size() == 0) return;
      find_neighbors(call, slice(*rows, own), slice(*anchors, others),
                     std::min(count, others.size()), part, count);
    });
  });
}

}  // namespace hypcore
