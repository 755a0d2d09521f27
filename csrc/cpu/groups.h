// Serves many groups of rows in one call.
#pragma once

#include <limits>
#include <utility>

#include "../abi.h"
#include "runtime.h"

namespace hypcore {

struct Span {
  int64_t begin, end;

  int64_t size() const { return end - begin; }
};

inline Rows slice(const Rows& rows, Span span) {
  const int64_t row_bytes = rows.dim * (rows.is_double ? sizeof(double) : sizeof(float));
  return {static_cast<const char*>(rows.z) + span.begin * row_bytes, rows.w + span.begin,
          span.size(), rows.dim, rows.is_double};
}

// Calls body(rows, others) for each group that has rows. Small groups go side by side, a thread
// each. Large ones go in turn and share the threads, so that only one at a time takes memory.
// work(rows, others) is a group's multiply-adds.
template <class Work, class Body>
void for_each_group(Call& call, const Groups& groups, Work work, Body body) {
  constexpr double kLargeGroup = 32 * Call::kParallelWork;
  std::vector<std::pair<Span, Span>> small;
  double small_work = 0;
  for (int64_t g = 0; g < groups.count; ++g) {
    const Span rows{groups.rows[g], groups.rows[g + 1]};
    const Span others{groups.others[g], groups.others[g + 1]};
    if (rows.size() == 0) continue;
    if (const double own = work(rows.size(), others.size()); own > kLargeGroup) {
      body(rows, others);
    } else {
      small.emplace_back(rows, others), small_work += own;
    }
  }
  call.parallel_for(small.size(), call.threads_for(small_work),
                    [&](int64_t i) { body(small[i].first, small[i].second); });
}

// The same for rows and their anchors. Null `groups` are one group.
template <class Body>
void for_each_group(Call& call, const Groups* groups, const Rows& rows, const Rows& anchors,
                    Body body) {
  const int64_t row_ends[] = {0, rows.count}, anchor_ends[] = {0, anchors.count};
  const auto work = [&](double count, double others) {
    return count * (rows.dim + 16) * (others + 32);
  };
  for_each_group(call, groups ? *groups : Groups{1, row_ends, anchor_ends}, work, body);
}

// What the rows of a group without anchors get.
template <class T>
void mark_unserved(Span rows, T* values, int64_t* labels) {
  std::fill_n(values + rows.begin, rows.size(), std::numeric_limits<T>::infinity());
  std::fill_n(labels + rows.begin, rows.size(), -1);
}

}  // namespace hypcore
