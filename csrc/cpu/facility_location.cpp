// Facility location on each group's table of distances: greedy picks, with lazy evaluation (Minoux,
// 1978), and exchanges that improve them.
//
// A pick only lowers costs, so a gain only falls. An outdated gain is therefore an upper bound, and
// a row that still leads once it is brought up to date is the best, up to the rounding of its sum.
#include <queue>

#include "anchor_scan.h"

namespace hypcore {
namespace {

constexpr int kWidth = kLanes<float>;

// The distances between all rows of a group. Only those up to the diagonal are computed. Lines are
// whole vectors, and what lies past the last row means nothing.
class Table {
 public:
  // Lines must not share their cache sets.
  Table(Call& call, const Rows& rows)
      : stride_(round_up(rows.count, 16) | 16),
        vectors_(round_up(rows.count, kWidth) * stride_ / kWidth) {
    const auto fill = [&](auto zero, int64_t begin, int64_t size, auto scan) {
      using S = decltype(zero);
      scan([lines = line(begin), stride = stride_](int64_t i, int64_t block, Vec<S> s2) {
        const auto values = __builtin_convertvector(distance_of<S>(s2), Vec<float, kLanes<S>>);
        std::memcpy(lines + i * stride + block * kLanes<S>, &values, sizeof values);
      });
      for (int64_t x = 0; x < begin; x += kWidth) {
        for (int64_t y = begin; y < begin + size; y += kWidth) mirror(y, x);
      }
    };
    for_each_tile(call, rows, rows, fill, true);
  }

  float* line(int64_t row) const {
    return reinterpret_cast<float*>(vectors_.get()) + row * stride_;
  }

 private:
  static_assert(kScanTile % kWidth == 0);

  HYPCORE_INLINE void mirror(int64_t y, int64_t x) {
    Vec<float> square[kWidth];
    for (int i = 0; i < kWidth; ++i) square[i] = load(line(y + i) + x);
    transpose<float>(square);
    for (int i = 0; i < kWidth; ++i) store(line(x + i) + y, square[i]);
  }

  int64_t stride_;
  Buffer<Vec<float>> vectors_;  // for their alignment
};

// Calls body(rows, picks, table) for each group that has picks.
template <class Body>
void for_each_table(Call& call, const Rows& rows, const Groups& groups, Body body) {
  const auto work = [&](double count, double) { return count * (count + 32) * (rows.dim + 64); };
  for_each_group(call, groups, work, [&](Span own, Span picks) {
    if (picks.size()) body(own, picks, Table(call, slice(rows, own)));
  });
}

// Once a row would save nothing for another, it never will again. So a line of the table gives way
// to a list of the offers that still count, when those are few.
class Gains {
 public:
  Gains(int64_t count, const Table& table, const float* discounts, const float* masses,
        const float* own_masses, const float* costs)
      : count_(count),
        table_(table),
        discounts_(discounts),
        own_masses_(own_masses),
        masses_(masses, masses + count),
        costs_(costs, costs + count),
        listed_(count, kWhole) {
    // Lanes past the last row have no mass, and nothing to save.
    masses_.resize(round_up(count, kWidth)), costs_.resize(masses_.size(), -kInfinity<float>);
    for (int64_t row = 0; row < count; ++row) table.line(row)[row] = kInfinity<float>;  // see `of`
  }

  // Threads may ask for different rows at once.
  float of(int64_t row) {
    const float others = listed_[row] == kWhole ? sum_of_line(row) : sum_of_list(row);
    const float gain = others + std::max(costs_[row] + discounts_[row], 0.0f) * own_masses_[row];
    return gain > 0 ? gain : 0;  // NaN would break the order of the heap
  }

  void pick(int64_t row) {
    costs_[row] = lesser(-discounts_[row], costs_[row]);
    for (int64_t i = 0; i < count_ && listed_[row] == kWhole; i += kWidth) {
      store(&costs_[i], lesser(cost(row, i), load(&costs_[i])));
    }
    for (const Offer* offer = list(row); offer < list(row) + std::max(listed_[row], 0); ++offer) {
      costs_[offer->row] = lesser(offer->cost, costs_[offer->row]);
    }
  }

 private:
  static constexpr int32_t kWhole = -1, kSparse = 8;

  struct __attribute__((may_alias)) Offer {
    int32_t row;
    float cost;
  };

  Offer* list(int64_t row) const { return reinterpret_cast<Offer*>(table_.line(row)); }

  HYPCORE_INLINE Vec<float> cost(int64_t row, int64_t first) const {
    return load(table_.line(row) + first) - discounts_[row];
  }

  float sum_of_line(int64_t row) {
    Vec<float> sums[4] = {};
    Mask<float> served{};
    const auto add = [&](int64_t first, Vec<float>& sum) {
      const Vec<float> saving = load(&costs_[first]) - cost(row, first);
      sum += greater(saving, Vec<float>{}) * load(&masses_[first]), served -= saving > 0;
    };
    int64_t first = 0;
    for (; first + 4 * kWidth <= count_; first += 4 * kWidth) {
      for (int b = 0; b < 4; ++b) add(first + b * kWidth, sums[b]);
    }
    for (; first < count_; first += kWidth) add(first, sums[0]);
    if (const int32_t size = lane_sum<int32_t>(served); size < count_ / kSparse)
      make_list(row, size);
    return lane_sum<float>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }

  void make_list(int64_t row, int32_t size) {
    std::vector<int32_t> rows(size + kWidth);
    for (int32_t first = 0, found = 0; found < size; first += kWidth) {
      const unsigned bits = lane_bits(load(&costs_[first]) - cost(row, first) > 0);
      found += append_lanes(bits, count_from(first), &rows[found]);
    }
    // The costs move to the front, and then spread out from the back, so none is overwritten.
    float* line = table_.line(row);
    for (int32_t i = 0; i < size; ++i) line[i] = line[rows[i]] - discounts_[row];
    for (int32_t i = size; i-- > 0;) list(row)[i] = {rows[i], line[i]};
    listed_[row] = size;
  }

  float sum_of_list(int64_t row) {
    Offer *const begin = list(row), *const end = begin + listed_[row], *kept = begin;
    float sum = 0;
    for (const Offer* next = begin; next < end; ++next) {
      const Offer offer = *kept = *next;
      const float saving = costs_[offer.row] - offer.cost;
      sum += greater(saving, 0.0f) * masses_[offer.row], kept += saving > 0;
    }
    listed_[row] = kept - begin;
    return sum;
  }

  int64_t count_;
  const Table& table_;
  const float *discounts_, *own_masses_;
  std::vector<float> masses_, costs_;
  std::vector<int32_t> listed_;  // the length of each row's list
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
  Exchanges(int64_t count, const Table& table, const float* discounts, const float* masses,
            const float* costs, const bool* is_barred)
      : count_(count),
        blocks_(ceil_div(count, kWidth)),
        masses_(masses),
        start_(costs),
        is_barred_(is_barred),
        costs_(count * blocks_) {
    for (int64_t y = 0; y < count; ++y) {
      for (int64_t x = 0; x < count; ++x) {
        costs_[x * blocks_ + y / kWidth][y % kWidth] = table.line(y)[x] - discounts[y];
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
    for_each_table(call, *rows, *groups, [&](Span own, Span slots, const Table& table) {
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
    for_each_table(call, *rows, *groups, [&](Span own, Span slots, const Table& table) {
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
