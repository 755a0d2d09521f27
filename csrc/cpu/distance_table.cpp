// The distance from every row to every anchor.
#include "anchor_scan.h"

namespace hypcore {
namespace {

// Writes the distances to one or more `anchors` at the start of each row of `table` [rows, width].
void fill_table(Call& call, const Rows& rows, const Rows& anchors, float* table, int64_t width) {
  const int64_t count = anchors.count;
  for_each_tile(call, rows, anchors, [&](auto zero, int64_t begin, int64_t, auto scan) {
    using S = decltype(zero);
    scan([=](int64_t i, int64_t block, Vec<S> s2) {
      const auto values = __builtin_convertvector(distance_of<S>(s2), Vec<float, kLanes<S>>);
      const int64_t first = block * kLanes<S>;
      float* target = table + (begin + i) * width + first;
      if (first + kLanes<S> <= count) return void(std::memcpy(target, &values, sizeof values));
      for (int lane = 0; lane < count - first; ++lane) target[lane] = values[lane];
    });
  });
}

}  // namespace

// `width` is the most anchors of any group.
HYPCORE_EXPORT int hypcore_distance_table(const Interpreter* python, int threads, const Rows* rows,
                                          const Rows* anchors, const Groups* groups, int64_t width,
                                          float* table) {
  return Call::run(python, threads, [&](Call& call) {
    prefer_huge_pages(table, rows->count * width);
    for_each_group(call, groups, *rows, *anchors, [&](Span own, Span others) {
      float* part = table + own.begin * width;
      if (others.size() < width) std::fill_n(part, own.size() * width, 0.0f);
      if (others.size()) fill_table(call, slice(*rows, own), slice(*anchors, others), part, width);
    });
  });
}

}  // namespace hypcore
