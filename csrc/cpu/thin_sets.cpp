// Keeps each row of a set unless the rows kept before it prove it redundant.
//
// torch_hypcore/ops/witnesses.py has the plain version, without the limit on effort.
#include "groups.h"
#include "witness_search.h"

namespace hypcore {
namespace {

constexpr int kGroupSizes = 4;  // g = 1, 2, 4, 8

// The rows of a set that are kept so far. A witness's column is stored, and grows with them.
template <class T, class S>
class GrowingPool : public KeptRows<S> {
 public:
  GrowingPool(RowView<T> rows, Terms<S> terms) : KeptRows<S>(rows.dim, terms), rows_(rows) {}

  void keep(int64_t row) { this->add(rows_.row(row), rows_.w[row]), columns_.push_back({row}); }

  const Vec<S>* limit(int64_t witness, const Vec<S>* open, Vec<S>* scratch) {
    Column& own = columns_[witness];
    if (own.count == 0 && stored_ * this->blocks() * kVectorBytes > kCacheBytes) {
      this->compute_limit(rows_.row(own.row), rows_.w[own.row], 0, open, scratch);
      return scratch;
    }
    if (own.count < this->count()) {
      stored_ += own.count == 0;
      own.limit.resize(this->blocks());
      const int64_t first = own.count / Panel<S>::kGroupRows * kGroup;
      this->compute_limit(rows_.row(own.row), rows_.w[own.row], first, nullptr, own.limit.data());
      own.count = this->count();
    }
    return own.limit.data();
  }

 private:
  static constexpr int64_t kCacheBytes = 32 << 20;

  struct Column {
    int64_t row, count = 0;
    std::vector<Vec<S>> limit = {};
  };

  RowView<T> rows_;
  std::vector<Column> columns_;
  int64_t stored_ = 0;
};

// Keeping a row is always sound, so searches are made only while they pay: each costs a credit,
// and successes and the passing of rows earn some.
class Effort {
 public:
  bool allows(int64_t kept, int64_t witnesses) {
    const double earned = std::max(kEachRow, kStepsEachRow / (kept * witnesses));
    credit_ = std::min(credit_ + earned, kMost);
    return kept <= kFreeUpTo || (credit_ >= 1 && (credit_ -= 1, true));
  }

  void reward() { credit_ += kEachSuccess; }

 private:
  static constexpr int64_t kFreeUpTo = 128;  // kept rows, among which a search is quick
  // A search takes a *step* for each witness and kept row. So many are always affordable.
  static constexpr double kStepsEachRow = 8192;
  static constexpr double kEachRow = 1. / 64, kEachSuccess = 16, kMost = 64;
  double credit_ = 4;
};

template <class S>
int64_t count_within(const Vec<S>* reach, int64_t blocks, S near) {
  int64_t count = 0;
  for (int64_t b = 0; b < blocks; ++b) {
    count += __builtin_popcount(lane_bits((reach[b] > 0) & (reach[b] <= near)));
  }
  return count;
}

template <class T, class S>
void thin(Call& call, RowView<T> rows, Terms<S> terms, double near, int64_t fixed, int64_t k,
          int64_t extra, bool* kept) {
  GrowingPool<T, S> pool(rows, terms);
  Search<S, GrowingPool<T, S>> search(call, pool, rows.count);
  std::vector<int64_t> members(2 * rows.count);
  Effort efforts[kGroupSizes];
  if (std::is_same_v<S, float>)
    near = std::min(near, 0x1p100) * (1 - single_precision_margin(rows.dim));
  const auto is_redundant = [&](int64_t row) {
    const Vec<S>* reach = search.measure(rows.row(row), rows.w[row]);
    if (count_within<S>(reach, pool.blocks(), near) >= extra) return true;
    for (int level = 0, g = 1; level < kGroupSizes && g * k + extra <= pool.count();
         ++level, g *= 2) {
      if (!efforts[level].allows(pool.count(), g * k + extra)) continue;
      if (search.gather(g, k, extra, members.data())) return efforts[level].reward(), true;
    }
    return false;
  };
  for (int64_t row = 0; row < rows.count; ++row) {
    if (row % 64 == 63) call.poll();
    if ((kept[row] = row < fixed || !is_redundant(row))) pool.keep(row);
  }
}

}  // namespace

// The sets are laid end to end. `limits` [sets, 2] holds each one's λ² and near s.
HYPCORE_EXPORT int hypcore_thin_sets(const Interpreter* python, int threads, const Rows* rows,
                                     int64_t sets, const int64_t* offsets, const int64_t* fixed,
                                     const double* limits, double slack, int64_t k, int64_t extra,
                                     bool* kept) {
  return Call::run(python, threads, [&](Call& call) {
    const double length = double(rows->count) / std::max<int64_t>(sets, 1);
    const double work_each = length * (length + 64) * (rows->dim + 4.0 * k);
    call.parallel_ranges(sets, 1, work_each, [&](int64_t begin, int64_t end) {
      for (int64_t set = begin; set < end; ++set) {
        const int64_t first = offsets[set];
        const Rows own = slice(*rows, {first, offsets[set + 1]});
        with_terms(own, {own, limits[2 * set], slack}, [&](auto view, auto, auto terms) {
          thin(call, view, terms, limits[2 * set + 1], fixed[set], k, extra, kept + first);
        });
      }
    });
  });
}

}  // namespace hypcore
