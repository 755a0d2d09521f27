// The greedy search for g · k + 1 kept rows that vouch for a row.
#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

constexpr int kWidth = kLanes<double>;
constexpr int kGroup = Panel<double>::kGroup;
constexpr double kStruck = -1;

using Column = std::vector<Vec<double>>;  // one value for each kept row

// The kept rows, shared by all searches of a call.
template <class T>
class Pool {
 public:
  explicit Pool(const Witnesses& terms)
      : terms(terms),
        rows(view_as<T>(terms.rows)),
        blocks(round_up(ceil_div(rows.count, kWidth), kGroup)),
        panel_(rows.dim),
        root_w_(blocks),
        columns_(rows.count),
        spare_columns_(kCacheBytes / (blocks * kVectorBytes)) {
    panel_.assign(rows);
    for (int64_t b = 0; b < blocks; ++b) root_w_[b] = square_root(panel_.weights(b));
  }

  // Upper bounds on s from a row to the kept rows. Idle lanes have weight 0, and so get 0.
  void measure(const T* z, double w, Column& reach) const {
    for (int64_t first = 0; first < blocks; first += kGroup) {
      Vec<double> chords2[kGroup];
      panel_.squared_chords(first, z, chords2);
      for (int b = 0; b < kGroup; ++b) {
        reach[first + b] =
            upper_s(square_root(chords2[b]), root_w_[first + b] * std::sqrt(w), terms.slack);
      }
    }
  }

  // The room between `witness` and each kept row in the listed blocks. A few rows serve as
  // witnesses again and again, so theirs is stored once computing it has cost as much as that.
  const Column& room(int64_t witness, const std::vector<int64_t>& listed, int64_t count,
                     Column& scratch) {
    Cached& cached = columns_[witness];
    if (cached.ready.load(std::memory_order_acquire)) return cached.room;
    const int64_t cost = count * (rows.dim + 2), price = blocks * (rows.dim + kPageFaultCost);
    const int64_t spent = cached.spent.fetch_add(cost, std::memory_order_relaxed);
    if (spent < price && spent + cost >= price && spare_columns_.fetch_sub(1) > 0) {
      std::vector<int64_t> all(blocks);
      std::iota(all.begin(), all.end(), 0);
      cached.room.resize(blocks);
      compute_room(witness, all, blocks, cached.room);
      cached.ready.store(true, std::memory_order_release);
      return cached.room;
    }
    compute_room(witness, listed, count, scratch);
    return scratch;
  }

  const Witnesses& terms;
  const RowView<T> rows;
  const int64_t blocks;

 private:
  static constexpr int64_t kCacheBytes = 32 << 20;
  static constexpr int64_t kPageFaultCost = 40;  // for each vector, in vector operations

  struct Cached {
    std::atomic<int64_t> spent{0};
    std::atomic<bool> ready{false};
    Column room;
  };

  void compute_room(int64_t witness, const std::vector<int64_t>& listed, int64_t count,
                    Column& room) const {
    const T* z = rows.row(witness);
    for (int64_t i = 0; i < count; i += kGroup) {
      int64_t index[kGroup];
      const Vec<double>* block[kGroup];
      Vec<double> chords2[kGroup] = {};
      for (int b = 0; b < kGroup; ++b) {
        index[b] = listed[std::min(i + b, count - 1)];
        block[b] = panel_.block(index[b]);
      }
      for (int64_t d = 0; d < rows.dim; ++d) {
        for (int b = 0; b < kGroup; ++b) {
          chords2[b] = add_square(chords2[b], block[b][d], double(z[d]));
        }
      }
      for (int b = 0; b < kGroup; ++b) {
        room[index[b]] = pair_room(chords2[b], block[b][rows.dim], rows.w[witness],
                                   terms.lambda_squared, terms.slack);
      }
    }
  }

  Panel<double> panel_;
  Column root_w_;
  std::vector<Cached> columns_;
  std::atomic<int64_t> spare_columns_;
};

template <class T>
class Search {
 public:
  Search(Call& call, Pool<T>& pool)
      : call_(call),
        pool_(pool),
        reach_(pool.blocks),
        open_(pool.blocks),
        scratch_(pool.blocks),
        live_(pool.blocks) {}

  // Returns the g that served, with its witnesses in `members`, or 0.
  int64_t run(const T* z, double w, int64_t k, int64_t largest_group, int64_t* members) {
    pool_.measure(z, w, reach_);
    for (int64_t g = 1; g <= largest_group && g * k < pool_.rows.count; g *= 2) {
      if (gather(2.0 / g, g * k + 1, members)) return g;
    }
    return 0;
  }

 private:
  // Takes the farthest open row, strikes those that conflict with it, and repeats. `live_` lists
  // the blocks that still hold an open row.
  bool gather(double cross, int64_t needed, int64_t* members) {
    std::iota(live_.begin(), live_.end(), 0);
    int64_t live = pool_.blocks;
    const Column* open = &reach_;
    Vec<double> top = splat(kStruck);
    for (const Vec<double>& a : reach_) top = greater(a, top);

    for (int64_t found = 0;; open = &open_) {
      const double farthest = greatest_lane<double>(top);
      if (!(farthest > 0)) return false;
      const int64_t witness = members[found++] = locate(*open, farthest);
      if (witness >= pool_.rows.count) return false;  // an idle lane, lifted by absurd arguments
      if (found == needed) return true;
      if (found % 256 == 0) call_.poll();

      const Column& room = pool_.room(witness, live_, live, scratch_);
      int64_t left = 0, still_live = 0;
      top = splat(kStruck);
      for (int64_t i = 0; i < live; ++i) {
        const int64_t block = live_[i];
        Vec<double> a = (*open)[block];
        open_[block] = a = compatible(a, farthest, cross, room[block]) ? a : splat(kStruck);
        top = greater(a, top);
        const unsigned lanes = lane_bits(a > 0);
        left += __builtin_popcount(lanes);
        live_[still_live] = block;
        still_live += lanes != 0;
      }
      if (found + left < needed) return false;
      live = still_live;
    }
  }

  int64_t locate(const Column& open, double value) const {
    for (const int64_t block : live_) {
      if (const unsigned hits = lane_bits(open[block] == value)) {
        return block * kWidth + __builtin_ctz(hits);
      }
    }
    return pool_.rows.count;
  }

  Call& call_;
  Pool<T>& pool_;
  Column reach_, open_, scratch_;
  std::vector<int64_t> live_;
};

}  // namespace

// `groups` [count] receives g or 0, and `members` [count, width] the witnesses, then −1.
// `width` is at least the lesser of largest_group · k + 1 and the number of kept rows.
HYPCORE_EXPORT int hypcore_find_witnesses(const Interpreter* python, int threads, const Rows* rows,
                                          const Witnesses* kept, int64_t k, int64_t largest_group,
                                          int64_t width, int64_t* groups, int64_t* members) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*rows, [&](auto view) {
      Pool<typename decltype(view)::Scalar> pool(*kept);
      const double work_each = (pool.rows.count + 64.0) * (view.dim + 8.0) * (4 + k / 2);
      call.parallel_ranges(view.count, 1, work_each, [&](int64_t begin, int64_t end) {
        Search search(call, pool);
        for (int64_t i = begin; i < end; ++i) {
          int64_t* own = members + i * width;
          groups[i] = search.run(view.row(i), view.w[i], k, largest_group, own);
          std::fill(own + (groups[i] ? groups[i] * k + 1 : 0), own + width, -1);
        }
      });
    });
  });
}

}  // namespace hypcore
