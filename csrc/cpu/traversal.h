// Exact farthest-first traversal of one set that computes few of the n · m distances.
//
// A row's gap, its s² to the picks, only falls, so an outdated gap is an upper bound. The rows
// with the largest gaps form a small *front* that sees every pick at once. The rest wait in the
// *backlog*, all below some floor. While the front's best is at or above that floor, it is the
// farthest row of all. When it sinks below, the floor is lowered, and the backlog rows above it
// catch up on the picks that they missed, each only until it falls below the floor again.
#pragma once

#include <functional>

#include "panel.h"
#include "runtime.h"

namespace hypcore {

// The gap of a row that is picked or not eligible.
template <class T>
constexpr T kTaken = -1;

// Rows whose gaps are always current, in ascending order of index.
template <class T>
class Front {
 public:
  explicit Front(int64_t dim) : panel_(dim) {}

  void assign(RowView<T> rows, const std::vector<int64_t>& members, const T* gaps) {
    members_ = members;
    gaps_.assign(round_up(members.size(), Panel<T>::kGroupRows), kTaken<T>);
    panel_.reserve(members.size());
    best_ = kTaken<T>;
    for (size_t slot = 0; slot < members.size(); ++slot) {
      panel_.set(slot, rows.row(members[slot]), rows.w[members[slot]]);
      gaps_[slot] = gaps[members[slot]];
      best_ = greater(gaps_[slot], best_);
    }
  }

  T best() const { return best_; }
  int64_t size() const { return members_.size(); }

  // Takes the farthest row, the lowest index among equals, and updates the others.
  int64_t pick(RowView<T> rows) {
    const int64_t slot = find_first(gaps_.data(), best_), row = members_[slot];
    gaps_[slot] = kTaken<T>;
    Vec<T> best = splat(kTaken<T>);
    for (size_t first = 0; first < gaps_.size() / kLanes<T>; first += Panel<T>::kGroup) {
      Vec<T> chords2[Panel<T>::kGroup];
      panel_.squared_chords(first, rows.row(row), chords2);
      for (int b = 0; b < Panel<T>::kGroup; ++b) {
        T* gaps = &gaps_[(first + b) * kLanes<T>];
        const Vec<T> s2 = chords2[b] * T(rows.w[row]) * panel_.weights(first + b);
        const Vec<T> gap = lesser(s2, load(gaps));
        store(gaps, gap);
        best = greater(gap, best);
      }
    }
    best_ = greatest_lane<T>(best);
    return row;
  }

  // Calls visit(row, gap) for every member, and empties the front.
  template <class Visit>
  void drain(Visit visit) {
    for (size_t slot = 0; slot < members_.size(); ++slot) visit(members_[slot], gaps_[slot]);
    members_.clear();
    best_ = kTaken<T>;
  }

 private:
  Panel<T> panel_;
  std::vector<int64_t> members_;
  std::vector<T> gaps_;
  T best_ = kTaken<T>;
};

// Every row's last known gap, and the picks that it has yet to see.
template <class T>
class Backlog {
 public:
  // `gaps` holds s to rows chosen earlier, or is null.
  Backlog(RowView<T> rows, const double* gaps)
      : rows_(rows),
        gaps_(round_up(rows.count, kLanes<T>), kTaken<T>),
        seen_(rows.count),
        picks_(rows.dim) {
    for (int64_t i = 0; i < rows.count; ++i) {
      if (rows.w[i] > 0) gaps_[i] = gaps ? lesser(T(gaps[i] * gaps[i]), kInfinity<T>) : kInfinity<T>;
    }
  }

  const T* gaps() const { return gaps_.data(); }
  int64_t evaluations() const { return evaluations_; }

  void set_current(int64_t row, T gap) { gaps_[row] = gap, seen_[row] = pick_count_; }

  void add_pick(int64_t row) {
    const bool new_block = pick_count_ % kLanes<T> == 0;
    if (new_block) open_block();
    // The first pick of a block also fills the idle lanes: a repeat changes no minimum.
    for (int lane = 0; lane < (new_block ? kLanes<T> : 1); ++lane) {
      picks_.set(pick_count_ + lane, rows_.row(row), rows_.w[row]);
    }
    ++pick_count_;
  }

  // A floor with about `count` rows at or above it, judged from a sample.
  T floor_for(int64_t count) {
    if (count >= rows_.count) return 0;
    const int64_t stride = std::max<int64_t>(1, count / kSampleRank);
    sample_.clear();
    for (int64_t i = 0; (i + 1) * stride <= rows_.count; ++i) {
      // The jitter keeps periodic data from hiding between the samples.
      sample_.push_back(gaps_[i * stride + (uint32_t(i * 2654435769u) * uint64_t(stride) >> 32)]);
    }
    const auto last = sample_.begin() + count / stride;
    std::partial_sort(sample_.begin(), last, sample_.end(), std::greater<T>());
    return greater(last[-1], T(0));
  }

  // The rows whose true gap is at least `floor`, in ascending order. About `expected` rows are
  // above it before they catch up.
  std::vector<int64_t> catch_up(Call& call, bool threaded, T floor, int64_t expected) {
    const double work = expected * (rows_.dim + 8.0) * picks_per_row_;
    const int threads = threaded ? call.threads_for(work) : 1;
    const int64_t share = threads == 1 ? rows_.count : ceil_div(rows_.count, 3 * threads);
    const int64_t length = round_up(std::min(share, kLongestRange), kLanes<T>);
    std::vector<std::vector<int64_t>> found(ceil_div(rows_.count, length));
    const int64_t before = evaluations_;
    call.parallel_for(found.size(), threads, [&](int64_t task) {
      const int64_t begin = task * length;
      found[task] = catch_up_range(call, begin, std::min(rows_.count, begin + length), floor);
    });
    picks_per_row_ = greater(double(evaluations_ - before) / expected, double(kLanes<T>));
    for (size_t task = 1; task < found.size(); ++task) {
      found[0].insert(found[0].end(), found[task].begin(), found[task].end());
    }
    return std::move(found[0]);
  }

 private:
  static constexpr int kTile = 8;  // rows that meet a block of picks together
  static constexpr int64_t kSampleRank = 6;
  static constexpr int64_t kLongestRange = 1 << 16;

  // Rows are compared with the floor after each *stage* of picks. Stages start short, since most
  // rows need few picks, and grow so that the comparison stays cheap beside the arithmetic.
  void open_block() {
    const int64_t block = pick_count_ / kLanes<T>;
    picks_.reserve(pick_count_ + 1);
    if (stage_ends_.empty() || block == stage_ends_.back()) {
      const int64_t worthwhile = std::min(block, 64 / (rows_.dim + 2));
      stage_ends_.push_back(block + std::max({int64_t(1), worthwhile, block / 8}));
    }
    stage_of_block_.push_back(stage_ends_.size() - 1);
  }

  std::vector<int64_t> catch_up_range(Call& call, int64_t begin, int64_t end, T floor) {
    // One queue for each stage, and a last one for the rows that are current.
    std::vector<std::vector<int64_t>> queues(stage_ends_.size() + 1);
    for (int64_t i = begin; i < end; i += kLanes<T>) {
      for (unsigned hits = lane_bits(load(&gaps_[i]) >= floor); hits; hits &= hits - 1) {
        const int64_t row = i + __builtin_ctz(hits), seen = seen_[row];
        (seen == pick_count_ ? queues.back() : queues[stage_of_block_[seen / kLanes<T>]])
            .push_back(row);
      }
    }
    int64_t evaluations = 0;
    for (size_t stage = 0; stage < stage_ends_.size(); ++stage) {
      std::vector<int64_t>&queue = queues[stage], &next = queues[stage + 1];
      const int64_t count = queue.size();
      if (count == 0) continue;
      const int64_t stop = std::min(stage_ends_[stage] * kLanes<T>, pick_count_);
      queue.resize(round_up(count, kTile) + kTile, queue.back());
      int64_t survivors = 0;
      for (int64_t i = 0; i < count; i += kTile) {
        if (i % 1024 == 1024 - kTile) call.poll();
        evaluations += update_tile(&queue[i], stop);
        for (int64_t j = i; j < std::min(count, i + kTile); ++j) {
          queue[survivors] = queue[j];
          survivors += gaps_[queue[j]] >= floor;
        }
      }
      next.insert(next.end(), queue.begin(), queue.begin() + survivors);
    }
    evaluations_ += evaluations;
    std::sort(queues.back().begin(), queues.back().end());
    return std::move(queues.back());
  }

  // Shows a tile of rows the picks before `stop`, and prefetches the tile after it. Returns the
  // number of distances computed.
  int64_t update_tile(const int64_t* tile, int64_t stop) {
    const int64_t dim = rows_.dim;
    const T* z[kTile];
    Vec<T> least[kTile];
    int64_t seen = stop;
    for (int r = 0; r < kTile; ++r) {
      z[r] = rows_.row(tile[r]);
      least[r] = splat(kInfinity<T>);
      seen = std::min<int64_t>(seen, seen_[tile[r]]);
      const T* ahead = rows_.row(tile[kTile + r]);
      for (int64_t d = 0; d < std::min<int64_t>(dim, 128); d += 64 / sizeof(T)) {
        __builtin_prefetch(ahead + d);
      }
      __builtin_prefetch(rows_.w + tile[kTile + r]);
    }
    const int64_t first = seen / kLanes<T>, last = ceil_div(stop, kLanes<T>);
    for (int64_t block = first; block < last; ++block) {
      const Vec<T>* picks = picks_.block(block);
      Vec<T> sums[kTile] = {};
      for (int64_t d = 0; d < dim; ++d) {
        for (int r = 0; r < kTile; ++r) sums[r] = add_square(sums[r], picks[d], z[r][d]);
      }
      for (int r = 0; r < kTile; ++r) least[r] = lesser(sums[r] * picks[dim], least[r]);
    }
    for (int r = 0; r < kTile; ++r) {
      const int64_t row = tile[r];
      gaps_[row] = lesser(least_lane<T>(least[r]) * T(rows_.w[row]), gaps_[row]);
      seen_[row] = stop;
    }
    return (last - first) * kLanes<T> * kTile;
  }

  RowView<T> rows_;
  std::vector<T> gaps_;
  std::vector<int32_t> seen_;
  Panel<T> picks_;
  int64_t pick_count_ = 0;
  std::vector<int64_t> stage_ends_;  // in blocks
  std::vector<int32_t> stage_of_block_;
  std::vector<T> sample_;
  double picks_per_row_ = kLanes<T>;  // in the last catch-up
  std::atomic<int64_t> evaluations_{0};
};

// Hands out the rows of positive weight, farthest first.
template <class T>
class Traversal {
 public:
  Traversal(Call& call, bool threaded, RowView<T> rows, const double* gaps)
      : call_(call),
        threaded_(threaded),
        rows_(rows),
        backlog_(rows, gaps),
        front_(rows.dim),
        capacity_(front_capacity(rows)),
        intake_(gaps ? least_intake() : rows.count) {}

  // Picks `row` out of turn. Only before the first call of `next_gap`.
  void start_from(int64_t row) {
    backlog_.add_pick(row);
    backlog_.set_current(row, kTaken<T>);
  }

  // The gap of the farthest row, or kTaken if none is left.
  T next_gap() {
    while (front_.best() < floor_ && floor_ > 0) refill();
    return front_.best();
  }

  // Picks the row whose gap `next_gap` has just returned.
  int64_t pick() {
    if (front_.size() > capacity_ || ++picks_ % 256 == 0) call_.poll();
    const int64_t row = front_.pick(rows_);
    backlog_.add_pick(row);
    front_evaluations_ += front_.size();
    return row;
  }

  int64_t evaluations() const { return front_evaluations_ + backlog_.evaluations(); }

 private:
  // A larger front is refilled less often, but each pick passes over all of it.
  static int64_t front_capacity(RowView<T> rows) {
    const int64_t in_cache = (64 << 10) / sizeof(T) / (rows.dim + 2);
    if (rows.count <= in_cache / 2) return rows.count;
    const int64_t balanced = 8 * std::sqrt(rows.count / (rows.dim + 2.0));
    return round_up(std::max<int64_t>(1, std::min(balanced, 2 * in_cache)), Panel<T>::kGroupRows);
  }

  // Every refill scans all gaps, so it must move enough rows to be worth that.
  int64_t least_intake() const { return std::max(capacity_, rows_.count / 256); }

  void refill() {
    front_.drain([&](int64_t row, T gap) { backlog_.set_current(row, gap); });
    floor_ = backlog_.floor_for(intake_);
    std::vector<int64_t> members = backlog_.catch_up(call_, threaded_, floor_, intake_);
    const double yield = (members.size() + 1.0) / capacity_;
    intake_ = std::clamp<int64_t>(intake_ / std::clamp(yield, 0.25, 4096.0), least_intake(),
                                  std::max(rows_.count, least_intake()));
    if (int64_t(members.size()) > capacity_) raise_floor(members);
    front_.assign(rows_, members, backlog_.gaps());
  }

  // Leaves as many members as the front should hold, and any that tie with the last of them.
  void raise_floor(std::vector<int64_t>& members) {
    const T* gaps = backlog_.gaps();
    std::vector<T> values(members.size());
    for (size_t i = 0; i < members.size(); ++i) values[i] = gaps[members[i]];
    const auto last = values.begin() + capacity_ - 1;
    std::nth_element(values.begin(), last, values.end(), std::greater<T>());
    floor_ = *last;
    const auto below = [&](int64_t row) { return gaps[row] < floor_; };
    members.erase(std::remove_if(members.begin(), members.end(), below), members.end());
  }

  Call& call_;
  bool threaded_;
  RowView<T> rows_;
  Backlog<T> backlog_;
  Front<T> front_;
  int64_t capacity_;
  int64_t intake_;  // how many backlog rows the next refill looks at
  T floor_ = kInfinity<T>;
  int64_t picks_ = 0, front_evaluations_ = 0;
};

}  // namespace hypcore
