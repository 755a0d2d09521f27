// Every row's last known gap, and the picks that it has yet to see.
#pragma once

#include "front.h"
#include "runtime.h"

namespace hypcore {

template <class T>
class Backlog {
 public:
  Backlog(RowView<T> rows, const double* given)
      : rows_(rows),
        gaps_(round_up(rows.count, kLanes<T>), kTaken<T>),
        seen_(rows.count),
        picks_(rows.dim) {
    for (int64_t row = 0; row < rows.count; ++row) gaps_[row] = first_gap<T>(rows.w, given, row);
  }

  const T* gaps() const { return gaps_.data(); }
  int64_t evaluations() const { return evaluations_; }

  void set_current(int64_t row, T gap) { gaps_[row] = gap, seen_[row] = pick_count_; }

  void add_pick(int64_t row) {
    if (pick_count_ % kLanes<T> == 0) {
      open_block();
      // The first pick of a block also fills the idle lanes: a repeat changes no minimum.
      picks_.fill(pick_count_ / kLanes<T>, rows_.row(row), rows_.w[row]);
    } else {
      picks_.set(pick_count_, rows_.row(row), rows_.w[row]);
    }
    ++pick_count_;
  }

  // Brings each of `some` rows up to date, or below `floor`.
  void catch_up_some(Call& call, const std::vector<int64_t>& some, T floor) {
    std::vector<int64_t> above(some.size()), found;
    int64_t count = 0;
    for (const int64_t row : some) above[count] = row, count += gaps_[row] >= floor;
    for (int64_t i = 0; i < count; i += batch_rows()) {
      catch_up_batch(call, 0, &above[i], std::min<int64_t>(count - i, batch_rows()), floor, found);
    }
  }

  // The same for all rows. Returns those whose true gap is at least `floor`.
  std::vector<int64_t> catch_up(Call& call, int threads, T floor) {
    const int64_t share = threads == 1 ? rows_.count : ceil_div(rows_.count, 6 * threads);
    const int64_t length = round_up(std::min(share, kLongestRange), kLanes<T>);
    std::vector<std::vector<int64_t>> found(ceil_div(rows_.count, length));
    call.parallel_for(found.size(), threads, [&](int64_t task) {
      const int64_t end = std::min<int64_t>((task + 1) * length, gaps_.size());
      catch_up_range(call, task * length, end, floor, found[task]);
    });
    for (size_t task = 1; task < found.size(); ++task) {
      found[0].insert(found[0].end(), found[task].begin(), found[task].end());
    }
    return std::move(found[0]);
  }

 private:
  static constexpr int kTile =
      std::min(kVectorBytes == 64 ? 8 : 4, kLanes<T>);  // rows that meet picks together
  static constexpr int kMostInBatch = 1024;             // rows that catch up together
  static constexpr int kMostStages = 256;               // 2³¹ picks need under 180
  static constexpr int64_t kLongestRange = 1 << 18;

  // Rows are compared with the floor after each *stage* of picks. Stages start short, since most
  // rows need few picks, and grow so that the comparison stays cheap beside the arithmetic.
  void open_block() {
    const int64_t block = pick_count_ / kLanes<T>;
    picks_.reserve(pick_count_ + 1);
    if (stage_ends_.empty() || block == stage_ends_.back()) {
      const int64_t length = std::max(std::min(block, 96 / (rows_.dim + 2)), block / 8);
      stage_ends_.push_back(block + (block < 2 ? 1 : round_up(std::max<int64_t>(length, 1), 2)));
    }
    stage_of_block_.push_back(stage_ends_.size() - 1);
  }

  // Few enough to stay in the cache from one stage to the next.
  int batch_rows() const {
    return std::clamp<int64_t>((256 << 10) / sizeof(T) / rows_.dim, 16 * kTile, kMostInBatch);
  }

  void catch_up_range(Call& call, int64_t begin, int64_t end, T floor,
                      std::vector<int64_t>& found) {
    const int most = batch_rows();
    int32_t batch[kMostInBatch + kLanes<T>];
    for (int64_t next = begin; next < end;) {
      int count = 0;
      for (; next < end && count < most; next += kLanes<T>) {
        count += append_lanes(load(&gaps_[next]) >= floor, next - begin, batch + count);
      }
      catch_up_batch(call, begin, batch, count, floor, found);
    }
  }

  // `batch` holds offsets from row `base`. Sorted by the stage that each row needs first, they form
  // a queue. A stage works through its part backward, and leaves its survivors at the end of that
  // part, where they adjoin the next one.
  template <class Offset>
  void catch_up_batch(Call& call, int64_t base, const Offset* batch, int count, T floor,
                      std::vector<int64_t>& found) {
    const int stages = stage_ends_.size();
    int64_t queue[kMostInBatch + kLanes<T>];
    int ends[kMostStages] = {};
    uint8_t stage_of[kMostInBatch + kLanes<T>];
    for (int i = 0; i < count; ++i) {
      const uint32_t seen = seen_[base + batch[i]];
      stage_of[i] = seen == pick_count_ ? stages : stage_of_block_[seen / kLanes<T>];
      ++ends[stage_of[i] + 1];
    }
    std::partial_sum(ends, ends + stages + 1, ends);
    for (int i = 0; i < count; ++i) queue[ends[stage_of[i]]++] = base + batch[i];

    int first = 0;
    int64_t evaluations = 0;
    for (int stage = 0; stage < stages; ++stage) {
      if (stage >= 16 && first < ends[stage]) call.poll();
      const int64_t stop = std::min(stage_ends_[stage] * kLanes<T>, pick_count_);
      int survivors = ends[stage];
      for (int last = ends[stage] - 1; last >= first; last -= kTile) {
        int64_t tile[kTile];
        for (int r = 0; r < kTile; ++r) {
          tile[r] = queue[std::max(last - r, first)];
          prefetch(queue[std::max(last - r - kTile, first)]);
        }
        evaluations += update_tile(tile, stop);
        for (int r = 0; r < std::min(kTile, last + 1 - first); ++r) {
          queue[survivors - 1] = tile[r];
          survivors -= gaps_[tile[r]] >= floor;
        }
      }
      first = survivors;
    }
    found.insert(found.end(), queue + first, queue + count);
    evaluations_ += evaluations;
  }

  HYPCORE_INLINE void prefetch(int64_t row) const {
    const int64_t length = std::min<int64_t>(rows_.dim, 128);
    for (int64_t d = 0; d < length; d += 64 / sizeof(T)) __builtin_prefetch(rows_.row(row) + d);
  }

  // Shows a tile of rows the picks before `stop`. Returns the number of distances computed.
  HYPCORE_INLINE int64_t update_tile(const int64_t (&tile)[kTile], int64_t stop) {
    uint32_t seen = stop;
    for (const int64_t row : tile) seen = std::min(seen, seen_[row]), seen_[row] = stop;
    const int64_t first = seen / kLanes<T>, blocks = ceil_div(stop, kLanes<T>) - first;
    Vec<T> least[kTile];
    for (Vec<T>& lanes : least) lanes = splat(kInfinity<T>);
    if (blocks > 1) meet<2>(tile, first, blocks / 2, least);
    if (blocks % 2) meet<1>(tile, first + blocks - 1, 1, least);
    const Vec<T> nearest = least_of_each<T>(least);
    for (int r = 0; r < kTile; ++r) {
      gaps_[tile[r]] = lesser(nearest[r] * T(rows_.w[tile[r]]), gaps_[tile[r]]);
    }
    return blocks * kLanes<T> * kTile;
  }

  // Lowers `least` to |Δz|² · w_pick over `steps` runs of blocks. Inlined, it would spill
  // registers.
  template <int Blocks>
  __attribute__((noinline)) void meet(const int64_t (&tile)[kTile], int64_t first, int64_t steps,
                                      Vec<T> (&least)[kTile]) const {
    const int64_t dim = rows_.dim;
    const T* z[kTile];
    for (int r = 0; r < kTile; ++r) z[r] = rows_.row(tile[r]);
    for (const Vec<T>* picks = picks_.block(first); steps-- > 0; picks += Blocks * (dim + 1)) {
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
        least[i / Blocks] =
            lesser(sums[i] * picks[i % Blocks * (dim + 1) + dim], least[i / Blocks]);
      }
    }
  }

  RowView<T> rows_;
  std::vector<T> gaps_;
  std::vector<uint32_t> seen_;
  Panel<T> picks_;
  int64_t pick_count_ = 0;
  std::vector<int64_t> stage_ends_;  // in blocks
  std::vector<uint8_t> stage_of_block_;
  std::atomic<int64_t> evaluations_{0};
};

}  // namespace hypcore
