// The few rows with the largest min-distances, which see every pick at once.
#pragma once

#include "panel.h"

namespace hypcore {

// The min-distance of a row that is picked or not eligible. A row's min-distance is its s² to the
// picks.
template <class T>
constexpr T kTaken = -1;

// The min-distance that `row` starts with. `given` holds s to rows chosen earlier, or is null.
template <class T>
HYPCORE_INLINE T first_min_dist(const double* w, const double* given, int64_t row) {
  const T min_dist = given ? lesser(T(given[row] * given[row]), kInfinity<T>) : kInfinity<T>;
  return w[row] > 0 ? min_dist : kTaken<T>;
}

// No floor is lower, so that copies of picks never wake.
template <class T>
constexpr T kLowestFloor = std::numeric_limits<T>::denorm_min();

// One of `values` with about `count` of them at or above it, or the lowest floor if too few are
// positive. It bisects between values, as counting is vectorised and sorting is not.
template <class T>
T threshold_for(std::vector<T>& values, int64_t count) {
  values.resize(round_up(values.size(), kLanes<T>), kTaken<T>);
  struct Split {
    int64_t above;
    T least_above, greatest_below;
  };
  const auto split_at = [&](T pivot) {
    Vec<T> least = splat(kInfinity<T>), greatest = splat(T(0));
    int64_t above = 0;
    for (size_t i = 0; i < values.size(); i += kLanes<T>) {
      const Vec<T> value = load(&values[i]);
      above += __builtin_popcount(lane_bits(value >= pivot));
      least = value >= pivot ? lesser(value, least) : least;
      greatest = value >= pivot ? greatest : greater(value, greatest);
    }
    return Split{above, least_lane<T>(least), greatest_lane<T>(greatest)};
  };
  const Split positive = split_at(kLowestFloor<T>);
  if (positive.above < count) return kLowestFloor<T>;
  const Split infinite = split_at(kInfinity<T>);
  if (infinite.above >= count) return kInfinity<T>;
  // At least `count` values are at or above `low`, and fewer are above `high`.
  T low = positive.least_above, high = infinite.greatest_below;
  while (low < high) {
    const T middle = std::sqrt(low) * std::sqrt(high);
    const Split split = split_at(middle > low && middle < high ? middle : high);
    if (split.above < count) {
      high = split.greatest_below;
    } else {
      low = split.least_above;
      if (split.above <= count + count / 8) break;
    }
  }
  return low;
}

// Its *members* are a backlog's slots. The backlog says which row is in each.
template <class T, class Backlog>
class Front {
 public:
  Front(RowView<T> rows, Backlog& backlog) : rows_(rows), backlog_(backlog), panel_(rows.dim) {}

  void assign(std::vector<int64_t> members) {
    members_ = std::move(members);
    min_dists_.assign(round_up(size(), Panel<T>::kGroupRows), kTaken<T>);
    panel_.assign(rows_, size(), [&](int64_t i) { return row(i); });
    T best = kTaken<T>;
    for (int64_t i = 0; i < size(); ++i) {
      min_dists_[i] = backlog_.min_dist(members_[i]), best = greater(min_dists_[i], best);
    }
    best_ = best;
  }

  T best() const { return best_; }
  int64_t size() const { return members_.size(); }

  // Takes the farthest row, the lowest index among equals, and updates the others.
  int64_t pick() {
    int64_t farthest = -1;
    for_each_at_least(min_dists_.data(), 0, min_dists_.size(), best_, [&](int64_t tied) {
      if (farthest < 0 || row(tied) < row(farthest)) farthest = tied;
    });
    min_dists_[farthest] = kTaken<T>;
    const T *const z = rows_.row(row(farthest)), w = rows_.w[row(farthest)];
    Vec<T> best = splat(kTaken<T>);
    for (size_t first = 0; first < min_dists_.size() / kLanes<T>; first += Panel<T>::kGroup) {
      Vec<T> chords2[Panel<T>::kGroup];
      panel_.squared_chords(first, z, chords2);
      for (int b = 0; b < Panel<T>::kGroup; ++b) {
        T* min_dists = &min_dists_[(first + b) * kLanes<T>];
        const Vec<T> s2 = chords2[b] * w * panel_.factors(first + b);
        const Vec<T> min_dist = lesser(s2, load(min_dists));
        store(min_dists, min_dist);
        best = greater(min_dist, best);
      }
    }
    best_ = greatest_lane<T>(best);
    return row(farthest);
  }

  // Tells the backlog the min-distances of all members.
  void hand_back() {
    for (int64_t i = 0; i < size(); ++i) backlog_.set_current(members_[i], min_dists_[i]);
  }

 private:
  int64_t row(int64_t i) const { return backlog_.row(members_[i]); }

  RowView<T> rows_;
  Backlog& backlog_;
  Panel<T> panel_;
  std::vector<int64_t> members_;
  std::vector<T> min_dists_;
  T best_ = kTaken<T>;
};

}  // namespace hypcore
