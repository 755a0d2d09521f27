// Facility location on each group's table of distances: greedy picks, with lazy evaluation (Minoux,
// 1978), and exchanges that improve them.
//
// A pick only lowers costs, so a gain only falls, also as rounded. An outdated gain is therefore an
// upper bound, and a row that still leads once it is brought up to date is the best.
#include <queue>

#include "anchor_scan.h"

namespace hypcore {
namespace {

constexpr int kWidth = kLanes<float>;

// The distances between all rows of a group, [count, count].
class Table {
 public:
  Table(Call& call, const Rows& rows) : vectors_(ceil_div(rows.count * rows.count, kWidth)) {
    fill_table(call, rows, rows, data(), rows.count);
  }

  float* data() const { return reinterpret_cast<float*>(vectors_.get()); }

 private:
  Buffer<Vec<float>> vectors_;  // for their alignment
};

// Calls body(rows, picks, table) for each group that has picks.
template <class Body>
void for_each_table(Call& call, const Rows& rows, const Groups& groups, Body body) {
  const auto work = [&](double count, double) { return count * (count + 32) * (rows.dim + 64); };
  for_each_group(call, groups, work, [&](Span own, Span picks) {
    if (picks.size()) body(own, picks, Table(call, slice(rows, own)).data());
  });
}

class Gains {
 public:
  Gains(int64_t count, const float* table, const float* discounts, const float* masses,
        const float* own_masses, const float* costs)
      : count_(count),
        table_(table),
        discounts_(discounts),
        own_masses_(own_masses),
        masses_(masses, masses + count),
        costs_(costs, costs + count) {
    // Lanes past the last row have no mass, and nothing to save.
    masses_.resize(round_up(count, kWidth)), costs_.resize(masses_.size(), -kInfinity<float>);
  }

  float of(int64_t row) const {
    const int64_t own = row / kWidth * kWidth, size = masses_.size();
    Vec<float> own_block = load(&masses_[own]);
    own_block[row - own] = own_masses_[row];
    const Vec<float> total =
        sum(row, 0, own) + saving(row, own) * own_block + sum(row, own + kWidth, size);
    const float gain = lane_sum<float>(total);
    return gain > 0 ? gain : 0;  // NaN would break the order of the heap
  }

  void pick(int64_t row) {
    for (int64_t i = 0; i < count_; i += kWidth) {
      store(&costs_[i], lesser(cost(row, i), load(&costs_[i])));
    }
  }

 private:
  HYPCORE_INLINE Vec<float> cost(int64_t row, int64_t first) const {
    return load_before(table_ + count_ * count_, table_ + row * count_ + first) - discounts_[row];
  }

  HYPCORE_INLINE Vec<float> saving(int64_t row, int64_t first) const {
    return greater(load(&costs_[first]) - cost(row, first), Vec<float>{});
  }

  HYPCORE_INLINE Vec<float> sum(int64_t row, int64_t begin, int64_t end) const {
    Vec<float> sums[4] = {};
    for (; begin + 4 * kWidth <= end; begin += 4 * kWidth) {
      for (int b = 0; b < 4; ++b) {
        sums[b] += saving(row, begin + b * kWidth) * load(&masses_[begin + b * kWidth]);
      }
    }
    for (; begin < end; begin += kWidth) sums[0] += saving(row, begin) * load(&masses_[begin]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  int64_t count_;
  const float *table_, *discounts_, *own_masses_;
  std::vector<float> masses_, costs_;
};

struct Candidate {
  float gain;
  int32_t row;
  int32_t picks_seen;

  bool operator<(const Candidate& other) const {
    return gain < other.gain || (gain == other.gain && row > other.row);
  }
};

void pick_greedily(Call& call, Gains gains, Span rows, int64_t size, int64_t* picks,
                   float* pick_gains) {
  const int64_t count = rows.size();
  std::priority_queue<Candidate> queue;
  for (int32_t row = 0; row < count; ++row) queue.push({kInfinity<float>, row, -1});
  std::vector<Candidate> batch;
  for (int32_t picked = 0; picked < size; ++picked) {
    const auto is_stale = [&](const Candidate& c) { return c.picks_seen < picked && c.gain > 0; };
    // Batches grow, so that few gains are computed in vain and a long search uses all threads.
    for (size_t most = 4; is_stale(queue.top()); most *= 2) {
      for (batch.clear(); batch.size() < most && !queue.empty() && is_stale(queue.top());) {
        batch.push_back(queue.top()), queue.pop();
      }
      // An entry of the table comes from memory, and so costs what several multiply-adds do.
      call.parallel_ranges(batch.size(), 1, 16.0 * count, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) {
          batch[i] = {gains.of(batch[i].row), batch[i].row, picked};
        }
      });
      for (const Candidate& candidate : batch) queue.push(candidate);
    }
    call.poll();
    picks[picked] = rows.begin + queue.top().row, pick_gains[picked] = queue.top().gain;
    gains.pick(queue.top().row);
    queue.pop();
  }
}

// Exchanges of one pick for another row. The rows that might come in lie across the lanes.
class Exchanges {
 public:
  Exchanges(int64_t count, const float* table, const float* discounts, const float* masses,
            const float* costs, const bool* is_barred)
      : count_(count),
        blocks_(ceil_div(count, kWidth)),
        masses_(masses),
        start_(costs),
        is_barred_(is_barred),
        costs_(count * blocks_) {
    for (int64_t y = 0; y < count; ++y) {
      for (int64_t x = 0; x < count; ++x) {
        costs_[x * blocks_ + y / kWidth][y % kWidth] = table[y * count + x] - discounts[y];
      }
    }
  }

  // Makes the one that lowers the total most, and tells whether any does.
  bool make_best(int64_t* picks, int64_t size, float rounding) {
    add_up(picks, size);
    float most = 0;
    int64_t row = -1, place = 0;
    for (int64_t y = 0; y < count_; ++y) {
      for (int64_t p = 0; p < size && !is_barred_[y]; ++p) {
        const float gain = at(savings_, 0, y) - (1 + rounding) * at(losses_, 1 + p, y);
        if (gain > most) most = gain, row = y, place = p;
      }
    }
    if (row >= 0) picks[place] = row;
    return row >= 0;
  }

 private:
  using Matrix = std::vector<Vec<float>>;  // each line of `blocks_` vectors

  float at(const Matrix& matrix, int64_t line, int64_t y) const {
    return matrix[line * blocks_ + y / kWidth][y % kWidth];
  }

  // What each y would save, and what the rows of each pick would lose without it, once y is there.
  // Line 0 of the losses is for the rows that no pick serves.
  void add_up(const int64_t* picks, int64_t size) {
    savings_.assign(blocks_, Vec<float>{}), losses_.assign((1 + size) * blocks_, Vec<float>{});
    for (int64_t x = 0; x < count_; ++x) {
      float best = start_[x], second = kInfinity<float>;
      int64_t server = 0;
      for (int64_t p = 0; p < size; ++p) {
        const float cost = at(costs_, x, picks[p]);
        second = std::min(second, std::max(best, cost));
        if (cost < best) best = cost, server = 1 + p;
      }
      for (int64_t b = 0; b < blocks_; ++b) {
        const Vec<float> cost = costs_[x * blocks_ + b];
        savings_[b] += greater(best - cost, Vec<float>{}) * masses_[x];
        losses_[server * blocks_ + b] +=
            greater(lesser(cost, splat(second)) - best, Vec<float>{}) * masses_[x];
      }
    }
  }

  int64_t count_, blocks_;
  const float *masses_, *start_;
  const bool* is_barred_;
  Matrix costs_, savings_, losses_;  // line x of the costs is what each y asks for serving x
};

}  // namespace

// No group has more picks than rows.
HYPCORE_EXPORT int hypcore_facility_location(const Interpreter* python, int threads,
                                             const Rows* rows, const Groups* groups,
                                             const float* discounts, const float* masses,
                                             const float* own_masses, const float* costs,
                                             int64_t* picks, float* gains) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_table(call, *rows, *groups, [&](Span own, Span slots, const float* table) {
      const int64_t at = own.begin;
      pick_greedily(call,
                    {own.size(), table, discounts + at, masses + at, own_masses + at, costs + at},
                    own, slots.size(), picks + slots.begin, gains + slots.begin);
    });
  });
}

// Changes `picks`, each of which is a row of its own group.
HYPCORE_EXPORT int hypcore_exchange(const Interpreter* python, int threads, const Rows* rows,
                                    const Groups* groups, const float* discounts,
                                    const float* masses, const float* costs, const bool* is_barred,
                                    double rounding, int64_t* picks) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_table(call, *rows, *groups, [&](Span own, Span slots, const float* table) {
      const int64_t at = own.begin;
      Exchanges all(own.size(), table, discounts + at, masses + at, costs + at, is_barred + at);
      for (int64_t slot = slots.begin; slot < slots.end; ++slot) picks[slot] -= at;
      // The steps are bounded, since rounding might lead in a circle.
      for (int64_t step = 0; step < own.size(); ++step) {
        if (!all.make_best(picks + slots.begin, slots.size(), rounding)) break;
        call.poll();
      }
      for (int64_t slot = slots.begin; slot < slots.end; ++slot) picks[slot] += at;
    });
  });
}

}  // namespace hypcore
