// Each row's anchor of least cost, which is the distance less the anchor's discount.
#include "anchor_scan.h"

namespace hypcore {
namespace {

// Labels count from `first`.
void find_cheapest(Call& call, const Rows& rows, const Rows& anchors, const float* discounts,
                   int64_t first, float* costs, int64_t* labels) {
  // Lanes past the last anchor cost infinitely much.
  std::vector<float> padded(discounts, discounts + anchors.count);
  padded.resize(round_up(anchors.count, kLanes<float>), -kInfinity<float>);
  for_each_tile(call, rows, anchors, [&](auto zero, int64_t begin, int64_t size, auto scan) {
    using S = decltype(zero);
    Vec<S> least[kScanTile];
    Mask<S> where[kScanTile];
    std::fill_n(where, size, Mask<S>{});
    std::fill_n(least, size, splat(kInfinity<S>));
    scan([&](int64_t i, int64_t block, Vec<S> s2) {
      const auto discount = load<float, kLanes<S>>(&padded[block * kLanes<S>]);
      const Vec<S> cost = distance_of<S>(s2) - __builtin_convertvector(discount, Vec<S>);
      where[i] = cost < least[i] ? Mask<S>{} + int32_t(block) : where[i];
      least[i] = lesser(cost, least[i]);
    });
    for (int64_t i = 0; i < size; ++i) {
      const S cost = least_lane<S>(least[i]);
      int64_t label = anchors.count - 1;
      for (unsigned ties = lane_bits(least[i] == cost); ties; ties &= ties - 1) {
        const int lane = __builtin_ctz(ties);
        label = std::min(label, int64_t(where[i][lane]) * kLanes<S> + lane);
      }
      costs[begin + i] = cost, labels[begin + i] = first + label;
    }
  });
}

}  // namespace

HYPCORE_EXPORT int hypcore_cheapest(const Interpreter* python, int threads, const Rows* rows,
                                    const Rows* anchors, const Groups* groups,
                                    const float* discounts, float* costs, int64_t* labels) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_group(call, groups, *rows, *anchors, [&](Span own, Span others) {
      if (others.size() == 0) return mark_unserved(own, costs, labels);
      find_cheapest(call, slice(*rows, own), slice(*anchors, others), discounts + others.begin,
                    others.begin, costs + own.begin, labels + own.begin);
    });
  });
}

}  // namespace hypcore
