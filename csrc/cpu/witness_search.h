// The greedy search for witnesses among a pool of kept rows.
#pragma once

#include "runtime.h"
#include "witness_terms.h"

namespace hypcore {

constexpr int kGroup = Panel<float>::kGroup;

// The vectors that `rows` rows take, in whole groups.
template <class S>
constexpr int64_t blocks_for(int64_t rows) {
  return round_up(ceil_div(rows, kLanes<S>), kGroup);
}

// Kept rows across the lanes, computed on as S. A *column* holds one value for each of them.
template <class S>
class KeptRows {
 public:
  KeptRows(int64_t dim, Terms<S> terms) : terms_(terms), panel_(dim) {}

  int64_t count() const { return count_; }
  int64_t blocks() const { return root_w_.size(); }

  template <class T>
  void assign(RowView<T> rows) {
    panel_.assign(rows), count_ = rows.count, root_w_.resize(blocks_for<S>(count_));
    for (int64_t b = 0; b < blocks(); ++b) root_w_[b] = square_root(panel_.factors(b));
  }

  template <class T>
  void add(const T* z, double w) {
    panel_.reserve(count_ + 1), root_w_.resize(blocks_for<S>(count_ + 1));
    panel_.set(count_, z, w);
    root_w_[count_ / kLanes<S>][count_ % kLanes<S>] = std::sqrt(S(w)), ++count_;
  }

  // Upper bounds on s from a row to the kept rows. Idle lanes have factor 0, and so get 0.
  template <class T>
  void measure(const T* z, double w, Vec<S>* reach) const {
    const S root_w = std::sqrt(w);
    for (int64_t first = 0; first < blocks(); first += kGroup) {
      Vec<S> chords2[kGroup];
      panel_.squared_chords(first, z, chords2);
      for (int b = 0; b < kGroup; ++b) {
        reach[first + b] =
            upper_s(square_root(chords2[b]), root_w_[first + b] * root_w, terms_.slack);
      }
    }
  }

  // The `pair_limit` of a kept row with those from block `first` on, or with the `open` of them.
  template <class T>
  void compute_limit(const T* z, S w, int64_t first, const Vec<S>* open, Vec<S>* limit) const {
    for (; first < blocks(); first += kGroup) {
      if (open && !lane_bits(std::accumulate(open + first, open + first + kGroup, Vec<S>{}) > 0))
        continue;
      Vec<S> chords2[kGroup];
      panel_.squared_chords(first, z, chords2);
      for (int b = 0; b < kGroup; ++b) {
        limit[first + b] = pair_limit(chords2[b], panel_.factors(first + b), w,
                                      terms_.lambda_squared, terms_.slack);
      }
    }
  }

 protected:
  const Terms<S> terms_;
  std::vector<Vec<S>> root_w_;

 private:
  Panel<S> panel_;
  int64_t count_ = 0;
};

// A Pool is a KeptRows<S> with limit(witness, open, scratch), a column that is right where open.
template <class S, class Pool>
class Search {
 public:
  // The pool may grow to `most` rows.
  Search(Call& call, Pool& pool, int64_t most)
      : call_(call), pool_(pool), reach_(blocks_for<S>(most)), open_(reach_), scratch_(reach_) {}

  // Turns to a row, and returns its column of upper bounds on s.
  template <class T>
  const Vec<S>* measure(const T* z, double w) {
    return pool_.measure(z, w, reach_.data()), reach_.data();
  }

  // The same, where that column is known.
  void turn_to(const Vec<S>* reach) { std::copy_n(reach, pool_.blocks(), reach_.begin()); }

  // Writes g·k + `extra` witnesses, or teams of them with −1 between, and returns how many places
  // that took. It returns 0 if the search fails.
  int64_t gather(int64_t g, int64_t k, int64_t extra, int64_t* members) {
    const int64_t least = g * k + (extra > k + 1 ? 1 : extra);
    const Vec<S>* reach = reach_.data();
    for (int64_t* team = members;; *team++ = -1) {
      const int64_t size = gather_team(reach, 2.0 / g, least, g * k + extra, team);
      if (size < least) return 0;
      if ((extra -= size - g * k) == 0) return team + size - members;
      if (team == members) unused_ = reach_, reach = unused_.data();
      for (const int64_t* end = team + size; team < end; ++team)
        unused_[*team / kLanes<S>][*team % kLanes<S>] = 0;
    }
  }

 private:
  struct Survey {
    S reach;  // of the farthest open row
    int64_t row;
    int64_t open;
  };

  // Takes the farthest open row, strikes those that conflict with it, and repeats. `open_` holds
  // the reach of each open row, and 0 for a struck one.
  int64_t gather_team(const Vec<S>* reach, S cross, int64_t least, int64_t most, int64_t* members) {
    Survey next = update([=](int64_t block) { return greater(reach[block], Vec<S>{}); });
    int64_t found = 0;
    while (next.open && found + next.open >= least) {
      if (next.row >= pool_.count()) break;  // an idle lane, lifted by absurd arguments
      members[found++] = next.row;
      if (found == most) break;
      if (++steps_ % 256 == 0) call_.poll();
      const Vec<S>*open = open_.data(), *limit = pool_.limit(next.row, open, scratch_.data());
      next = update([=, b = next.reach](int64_t block) {
        return compatible(open[block], b, cross, limit[block]) ? open[block] : Vec<S>{};
      });
    }
    return found;
  }

  // Sets each block of `open_` to value(block). Among equally far rows, the lowest is named.
  template <class Value>
  HYPCORE_INLINE Survey update(Value value) {
    Vec<S>* open = open_.data();
    Vec<S> top{};
    Mask<S> group{}, counts{};
    Mask<S> top_group{};  // for each lane, where its top first appeared
    for (int64_t first = 0, blocks = pool_.blocks(); first < blocks; first += kGroup, group += 1) {
      Vec<S> a[kGroup];
      for (int b = 0; b < kGroup; ++b) a[b] = value(first + b);
      for (int b = 0; b < kGroup; ++b) open[first + b] = a[b];
      for (int b = 0; b < kGroup; ++b) counts = a[b] > 0 ? counts + 1 : counts;
      const Vec<S> highest = greater(greater(a[0], a[1]), greater(a[2], a[3]));
      top_group = highest > top ? group : top_group;
      top = greater(highest, top);
    }
    const S reach = greatest_lane<S>(top);
    using Index = std::decay_t<decltype(group[0])>;
    const int64_t first = kGroup * least_lane<Index>(Vec<Index>(top == reach ? top_group : group));
    uint64_t hits = 0;
    for (int b = 0; b < kGroup; ++b)
      hits |= uint64_t(lane_bits(open[first + b] == reach)) << b * kLanes<S>;
    return {reach, first * kLanes<S> + __builtin_ctzll(hits), lane_sum<Index>(Vec<Index>(counts))};
  }

  Call& call_;
  Pool& pool_;
  std::vector<Vec<S>> reach_, open_, scratch_, unused_;
  int64_t steps_ = 0;
};

}  // namespace hypcore
