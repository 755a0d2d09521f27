// Exact farthest-first traversal, computing few of the n · m distances.
//
// A row's min-distance, its s² to the picks, only falls, so an outdated min-distance is an upper
// bound. The rows with the largest min-distances form a small *front* that sees every pick at once.
// The rest wait in the *backlog*, all below some floor. While the front's best is at or above that
// floor, it is the farthest row of all. When it sinks below, the floor is lowered, and the backlog
// rows above it catch up on the picks that they missed, each only until it falls below the floor
// again.
#pragma once

#include "front.h"
#include "runtime.h"

namespace hypcore {

// Hands out the rows of positive factor that are in `backlog`, farthest first.
template <class T, class Backlog>
class LazyTraversal {
 public:
  LazyTraversal(Call& call, RowView<T> rows, Backlog& backlog)
      : call_(call), backlog_(backlog), front_(rows, backlog) {}

  // The min-distance of the farthest row, or 0 if none is left.
  T next_min_dist() {
    while (front_.best() < floor_ && floor_ > kLowestFloor<T>) refill();
    return greater(front_.best(), T(0));
  }

  // Picks the row whose min-distance `next_min_dist` has just returned, which must be positive.
  int64_t pick() {
    if (front_.size() > 2 * backlog_.front_capacity() || ++picks_ % 256 == 0) call_.poll();
    const int64_t row = front_.pick();
    backlog_.add_pick(row);
    front_evaluations_ += front_.size();
    return row;
  }

  int64_t evaluations() const { return front_evaluations_ + backlog_.evaluations(); }

 private:
  void refill() {
    front_.hand_back();
    std::vector<int64_t> members;
    floor_ = backlog_.refill(members);
    if (int64_t(members.size()) > 2 * backlog_.front_capacity()) raise_floor(members);
    front_.assign(std::move(members));
  }

  // Leaves about as many members as the front should hold, and any that tie with the last of them.
  void raise_floor(std::vector<int64_t>& members) {
    std::vector<T> values(members.size());
    for (size_t i = 0; i < values.size(); ++i) values[i] = backlog_.min_dist(members[i]);
    floor_ = greater(threshold_for(values, backlog_.front_capacity()), floor_);
    size_t kept = 0;
    for (const int64_t slot : members) {
      members[kept] = slot, kept += backlog_.min_dist(slot) >= floor_;
    }
    members.resize(kept);
  }

  Call& call_;
  Backlog& backlog_;
  Front<T, Backlog> front_;
  T floor_ = kInfinity<T>;
  int64_t picks_ = 0, front_evaluations_ = 0;
};

}  // namespace hypcore
