// Every row's last known min-distance, and the picks that it has yet to see.
//
// Wide rows meet picks through a filter. An upper bound is all that a row needs to stay below the
// floor, so only those that reach the front are measured directly, and only to the picks in doubt.
#pragma once

#include <optional>

#include "front.h"
#include "grid_filter.h"
#include "runtime.h"

namespace hypcore {

template <class T>
class Backlog {
 public:
  // `first` is picked out of turn, unless it is −1. About `picks` will follow.
  Backlog(Call& call, RowView<T> rows, const double* given, int64_t first, int64_t picks)
      : call_(call),
        rows_(rows),
        min_dists_(round_up(rows.count, kLanes<T>), kTaken<T>),
        seen_(rows.count),
        picks_(rows.dim) {
    for (int64_t row = 0; row < rows.count; ++row)
      min_dists_[row] = first_min_dist<T>(rows.w, given, row);
    const int64_t capacity = front_capacity();
    stride_ = std::max<int64_t>(1, capacity / kSampleRank);
    for (int64_t i = 0; capacity < rows.count && i < rows.count / stride_; ++i) {
      // The jitter keeps periodic data from hiding between the samples.
      sample_.push_back(i * stride_ + (uint32_t(i * 2654435769u) * stride_ >> 32));
    }
    if (GridFilter<T>::pays(rows, picks)) {
      filter_.emplace(call, rows).is_usable() ? doubts_.resize(rows.count) : filter_.reset();
    }
    if (first >= 0) add_pick(first), min_dists_[first] = kTaken<T>;
  }

  // A larger front is refilled less often, but each pick passes over all of it.
  int64_t front_capacity() const {
    const int64_t in_cache = (64 << 10) / sizeof(T) / (rows_.dim + 2);
    if (rows_.count <= in_cache / 2) return rows_.count;
    const int64_t balanced = 6 * std::sqrt(rows_.count / (rows_.dim + 2.0));
    return round_up(std::max<int64_t>(1, std::min(balanced, 2 * in_cache)), Panel<T>::kGroupRows);
  }

  int64_t evaluations() const { return evaluations_; }

  // A row's slot is its index.
  int64_t row(int64_t slot) const { return slot; }
  T min_dist(int64_t slot) const { return min_dists_[slot]; }
  void set_current(int64_t slot, T value) { min_dists_[slot] = value, seen_[slot] = pick_count_; }

  void add_pick(int64_t row) {
    if (pick_count_ % kLanes<T> == 0) {
      picks_.reserve(pick_count_ + 1);
      // The first pick of a block also fills the idle lanes: a repeat changes no minimum.
      picks_.fill(pick_count_ / kLanes<T>, rows_.row(row), rows_.w[row]);
    } else {
      picks_.set(pick_count_, rows_.row(row), rows_.w[row]);
    }
    ++pick_count_;
    if (filter_) filter_->add_pick(row);
  }

  // Returns a floor, and puts the rows whose true min-distance is at least that into `members`.
  T refill(std::vector<int64_t>& members) {
    const int64_t before = evaluations_;
    const T floor = floor_from_sample();
    // The sample may have caught up ahead of the rest, so the last refill is a guide too.
    const int64_t expected = std::max((evaluations_ - before) * stride_, last_refill_);
    const double work = expected * double(rows_.dim + kRowOverhead);
    members = catch_up(call_.threads_for(work), floor);
    last_refill_ = evaluations_ - before;
    if (filter_) judge_filter();
    return floor;
  }

 private:
  static constexpr int kRowOverhead = 8;     // what handling a row adds to its dimension
  static constexpr int64_t kSampleRank = 6;  // rows of the sample that stand for a full front

  // The filter decides nothing within a tight cluster far from the other rows. So it is given up
  // once a large share of the pairs has had to be measured again.
  void judge_filter() {
    credit_ = std::min(credit_ + last_refill_ / 3 - 2 * remeasured_.exchange(0), 4 * rows_.count);
    if (credit_ < 0) filter_.reset();
  }

  // A floor that about fills the front. Outdated min-distances say little about that, and a floor
  // that is too low wakes rows for nothing, so the top of the sample catches up first.
  T floor_from_sample() {
    for (int64_t rank = 4 * kSampleRank;; rank *= 4) {
      const T trial = threshold_in_sample(rank);
      catch_up_some(sample_, trial);
      const T floor = threshold_in_sample(kSampleRank);
      if (floor >= trial) return floor;
    }
  }

  T threshold_in_sample(int64_t count) {
    values_.resize(sample_.size());
    for (size_t i = 0; i < sample_.size(); ++i) values_[i] = min_dists_[sample_[i]];
    return threshold_for(values_, count);
  }

  // Brings each of `some` rows, which must ascend, up to date or below `floor`.
  void catch_up_some(const std::vector<int64_t>& some, T floor) {
    Batch batch;
    const int most = batch_rows();
    for (auto row = some.begin(); row != some.end();) {
      batch.base = *row;
      int count = 0;
      for (; row != some.end() && count < most && *row - batch.base <= INT32_MAX; ++row) {
        batch.offsets[count] = *row - batch.base, count += min_dists_[*row] >= floor;
      }
      batch.count = count;
      catch_up_batch(batch, floor);
    }
  }

  // The same for all rows. Returns those whose true min-distance is at least `floor`.
  std::vector<int64_t> catch_up(int threads, T floor) {
    const int64_t share = threads == 1 ? rows_.count : ceil_div(rows_.count, 6 * threads);
    const int64_t length = round_up(std::min(share, kLongestRange), kLanes<T>);
    std::vector<std::vector<int64_t>> found(ceil_div(rows_.count, length));
    call_.parallel_for(found.size(), threads, [&](int64_t task) {
      const int64_t end = std::min<int64_t>((task + 1) * length, min_dists_.size());
      catch_up_range(task * length, end, floor, found[task]);
    });
    for (size_t task = 1; task < found.size(); ++task) {
      found[0].insert(found[0].end(), found[task].begin(), found[task].end());
    }
    return std::move(found[0]);
  }

  static constexpr int kTile =
      std::min(kVectorBytes == 64 ? 8 : 4, kLanes<T>);  // rows that meet picks together
  static constexpr int kMostInBatch = 1024;
  static constexpr int kBatchCapacity = kMostInBatch + 2 * kLanes<int32_t>;
  static constexpr int64_t kValuesAhead = 512;  // work that lasts as long as a read from memory
  static constexpr int64_t kLongestRange = 1 << 18;

  // The picks in [begin, end) may be nearer to a row than its min-distance says, down to `lower`.
  // No other that it has seen is both that, and its nearest.
  struct Doubt {
    T lower;
    int32_t begin = 0, end = 0;
  };

  // Rows that catch up together.
  struct Batch {
    int64_t base;
    int count;
    int32_t offsets[kBatchCapacity];  // from row `base`
  };

  // Rows are compared with the floor after each *stage* of picks. Stages start short, since most
  // rows need few picks, and grow so that the comparison stays cheap beside the arithmetic.
  int64_t stage_end(int64_t begin) const {
    const int64_t width = filter_ ? GridFilter<T>::kWidth : kLanes<T>, block = begin / width;
    int64_t length = std::max(std::min(block, 96 / (rows_.dim + 2)), block / 8);
    // A whole stage is in doubt at once, and wide picks are slow to read again.
    if (filter_) length = std::min<int64_t>(length, rows_.dim < 256 ? 8 : 4);
    const int64_t blocks = block < 2 ? 1 : round_up(std::max<int64_t>(length, 1), 2);
    return std::min(begin + blocks * width, pick_count_);
  }

  // Few enough to stay in the cache from one stage to the next.
  int batch_rows() const {
    return std::clamp<int64_t>((256 << 10) / sizeof(T) / rows_.dim, 16 * kTile, kMostInBatch);
  }

  void catch_up_range(int64_t begin, int64_t end, T floor, std::vector<int64_t>& found) {
    Batch batch;
    batch.base = begin;
    for (int64_t next = begin, most = batch_rows(); next < end;) {
      int count = 0;
      for (; next < end && count < most; next += kLanes<T>) {
        count += append_lanes(lane_bits(load(&min_dists_[next]) >= floor), count_from(next - begin),
                              batch.offsets + count);
      }
      batch.count = count;
      catch_up_batch(batch, floor);
      for (int i = 0; i < batch.count; ++i) found.push_back(begin + batch.offsets[i]);
    }
  }

  // Leaves in `batch` the rows whose true min-distance is at least `floor`. A row joins at the
  // stage of the first pick that it has missed, and drops out once it is below the floor.
  __attribute__((noinline)) void catch_up_batch(Batch& batch, T floor) {
    int32_t waiting[kBatchCapacity], seen[kBatchCapacity], fewest = pick_count_;
    const int count = batch.count;
    for (int i = 0; i < count; ++i) {
      waiting[i] = batch.offsets[i], seen[i] = seen_[batch.base + waiting[i]];
      fewest = std::min(fewest, seen[i]);
    }
    store(waiting + count, Offsets{}), store(seen + count, splat(-1));
    const auto admit = [&](int32_t from, int32_t to) {
      int joined = batch.count;
      for (int i = 0; i < count; i += kLanes<int32_t>) {
        const unsigned due = lane_bits(load(seen + i) >= from) & lane_bits(load(seen + i) <= to);
        joined += append_lanes(due, load(waiting + i), batch.offsets + joined);
      }
      batch.count = joined;
    };
    batch.count = 0;
    int64_t evaluations = 0;
    for (int64_t begin = 0, end; begin < pick_count_; begin = end) {
      end = stage_end(begin);
      if (end <= fewest) continue;
      call_.poll();
      const int survivors = batch.count;
      admit(begin, end - 1);
      evaluations += filter_ ? filter_stage(batch, survivors, begin, end, floor)
                             : run_stage(batch, survivors, end, floor);
    }
    admit(pick_count_, pick_count_);
    evaluations_ += evaluations;
    if (!doubts_.empty()) settle(batch, floor);
  }

  // Like `run_stage`, but it leaves upper bounds, and notes the doubt.
  __attribute__((noinline)) int64_t filter_stage(Batch& batch, int cached, int32_t begin,
                                                 int32_t end, T floor) {
    constexpr int kWidth = GridFilter<T>::kWidth;
    const int count = batch.count;
    if (count == 0) return 0;
    int32_t *offsets = batch.offsets, *seen = &seen_[batch.base];
    store(offsets + count, splat(offsets[count - 1]));  // fills the last tile
    const double* w = rows_.w + batch.base;
    Doubt* doubts = &doubts_[batch.base];
    float lowers[kBatchCapacity], uppers[kBatchCapacity];
    const int64_t last = ceil_div(end, kWidth);
    int64_t blocks = 0;
    for (int i = 0; i < count; i += kTile) {
      for (const int stop = std::min(i + 3 * kTile, count); cached < stop; ++cached) {
        filter_->prefetch(batch.base + offsets[cached]);
        __builtin_prefetch(w + offsets[cached]), __builtin_prefetch(doubts + offsets[cached]);
      }
      const int32_t* tile[kTile];
      int32_t fewest = end;
      for (int r = 0; r < kTile; ++r) {
        tile[r] = filter_->rounded(batch.base + offsets[i + r]);
        fewest = std::min(fewest, seen[offsets[i + r]]);
      }
      const auto [lower, upper] = filter_->meet(tile, fewest / kWidth, last);
      store(lowers + i, lower), store(uppers + i, upper);
      blocks += last - fewest / kWidth;
    }
    T* min_dists = &min_dists_[batch.base];
    const T unit = filter_->unit();
    int survivors = 0;
    for (int i = 0; i < count; ++i) {
      const int32_t row = offsets[i];
      const T lower = lowers[i] * unit * T(w[row]), upper = uppers[i] * unit * T(w[row]);
      if (lower < min_dists[row]) {
        Doubt& doubt = doubts[row];
        if (doubt.end == 0 || upper < doubt.lower) doubt = {lower, begin};
        doubt.lower = lesser(lower, doubt.lower), doubt.end = end;
        min_dists[row] = lesser(upper, min_dists[row]);
      }
      seen[row] = end;
      offsets[survivors] = row, survivors += min_dists[row] >= floor;
    }
    batch.count = survivors;
    return blocks * kWidth * kTile;
  }

  // Makes the min-distances of the batch exact, and leaves in it those that are at least `floor`.
  __attribute__((noinline)) void settle(Batch& batch, T floor) {
    constexpr int kGroup = Panel<T>::kGroup;
    int survivors = 0;
    for (int i = 0; i < batch.count; ++i) {
      const int64_t row = batch.base + batch.offsets[i];
      if (i + 1 < batch.count) prefetch(rows_, batch.base + batch.offsets[i + 1]);
      const Doubt doubt = std::exchange(doubts_[row], {});
      const int64_t first = doubt.begin / kLanes<T>, last = ceil_div(doubt.end, kLanes<T>);
      Vec<T> least = splat(kInfinity<T>);
      for (int64_t group = first / kGroup * kGroup; group < last; group += kGroup) {
        Vec<T> chords2[kGroup];
        picks_.squared_chords(group, rows_.row(row), chords2);
        for (int b = 0; b < std::min<int64_t>(kGroup, last - group); ++b) {
          least = lesser(chords2[b] * picks_.factors(group + b), least);
        }
      }
      if (last > first) call_.poll(), remeasured_ += (last - first) * kLanes<T>;
      min_dists_[row] = lesser(least_lane<T>(least) * T(rows_.w[row]), min_dists_[row]);
      batch.offsets[survivors] = batch.offsets[i], survivors += min_dists_[row] >= floor;
    }
    batch.count = survivors;
  }

  // Shows the batch the picks before `end`, and returns the number of distances computed. Its first
  // `cached` rows have just been read.
  int64_t run_stage(Batch& batch, int cached, int32_t end, T floor) {
    const int count = batch.count;
    if (count == 0) return 0;
    int32_t *offsets = batch.offsets, *seen = &seen_[batch.base];
    store(offsets + count, splat(offsets[count - 1]));  // fills the last tile
    const RowView<T> rows = rows_.slice(batch.base, rows_.count);
    T nearest[kBatchCapacity];
    const int ahead = std::max<int64_t>(kTile, kValuesAhead / (rows.dim + 2));
    int64_t blocks = 0;
    for (int i = 0; i < count; i += kTile) {
      int32_t fewest = end;
      for (int r = 0; r < kTile; ++r) fewest = std::min(fewest, seen[offsets[i + r]]);
      for (const int stop = std::min(i + kTile + ahead, count); cached < stop; ++cached) {
        prefetch(rows, offsets[cached]);
      }
      const int64_t first = fewest / kLanes<T>, last = ceil_div(end, kLanes<T>);
      store(nearest + i, meet(rows, offsets + i, first, last));
      blocks += last - first;
    }
    // In a pass of its own, so that no tile waits for the result of the one before.
    T* min_dists = &min_dists_[batch.base];
    int survivors = 0;
    for (int i = 0; i < count; ++i) {
      const int32_t row = offsets[i];
      const T min_dist = lesser(nearest[i] * T(rows.w[row]), min_dists[row]);
      min_dists[row] = min_dist, seen[row] = end;
      offsets[survivors] = row, survivors += min_dist >= floor;
    }
    batch.count = survivors;
    return blocks * kLanes<T> * kTile;
  }

  static HYPCORE_INLINE void prefetch(const RowView<T>& rows, int64_t row) {
    const int64_t last = std::min<int64_t>(rows.dim, 128) - 1;
    for (int64_t d = 0; d < last; d += 64 / sizeof(T)) __builtin_prefetch(rows.row(row) + d);
    __builtin_prefetch(rows.row(row) + last);
    __builtin_prefetch(rows.w + row);
  }

  // In lane r, the least |Δz|² · w_pick from row tile[r] to the blocks of picks in [first, last).
  // Inlined, it would spill registers.
  __attribute__((noinline)) Vec<T> meet(const RowView<T>& rows, const int32_t* tile, int64_t first,
                                        int64_t last) const {
    const T* z[kTile];
    Vec<T> least[kTile];
    for (int r = 0; r < kTile; ++r) z[r] = rows.row(tile[r]), least[r] = splat(kInfinity<T>);
    for (; first + 2 <= last; first += 2) lower<2>(z, picks_.block(first), least);
    if (first < last) lower<1>(z, picks_.block(first), least);
    return reduce_each<T>(least, [](auto a, auto b) { return lesser(a, b); });
  }

  template <int Blocks>
  HYPCORE_INLINE void lower(const T* (&z)[kTile], const Vec<T>* picks,
                            Vec<T> (&least)[kTile]) const {
    const int64_t dim = rows_.dim;
    Vec<T> sums[kTile * Blocks] = {};
    int64_t d = 0;
    do {
#pragma GCC unroll 16
      for (int i = 0; i < kTile * Blocks; ++i) {
        sums[i] = add_square(sums[i], picks[i % Blocks * (dim + 1) + d], z[i / Blocks][d]);
      }
    } while (++d < dim);
#pragma GCC unroll 16
    for (int i = 0; i < kTile * Blocks; ++i) {
      least[i / Blocks] = lesser(sums[i] * picks[i % Blocks * (dim + 1) + dim], least[i / Blocks]);
    }
  }

  Call& call_;
  RowView<T> rows_;
  LargeVector<T> min_dists_;
  LargeVector<int32_t> seen_;
  Panel<T> picks_;
  int64_t pick_count_ = 0;
  std::atomic<int64_t> evaluations_{0};
  int64_t stride_;  // each row of the sample stands for so many
  std::vector<int64_t> sample_;
  std::vector<T> values_;
  int64_t last_refill_ = 0;  // distances computed
  std::optional<GridFilter<T>> filter_;
  LargeVector<Doubt> doubts_;
  std::atomic<int64_t> remeasured_{0};
  int64_t credit_ = 4 * rows_.count;  // distances that may yet be measured again
};

}  // namespace hypcore
