// The greedy search for g · k + 1 kept rows that vouch for a row.
#include <memory>

#include "witness_search.h"

namespace hypcore {
namespace {

// The kept rows, shared by all searches of a call. Rows are stored as T.
template <class T, class S>
class SharedPool : public KeptRows<S> {
 public:
  SharedPool(RowView<T> kept, Terms<S> terms)
      : KeptRows<S>(kept.dim, terms),
        rows_(kept),
        columns_(kept.count),
        spare_columns_(kCacheBytes / (blocks_for<S>(kept.count) * kVectorBytes)),
        uses_before_caching_(2 + kPageFaultCost / (kept.dim + 2)) {
    this->assign(kept);
  }

  // A few rows serve as witnesses again and again, so their limit is stored once computing it has
  // cost as much as that.
  const Vec<S>* limit(int64_t witness, const Vec<S>* open, Vec<S>* scratch) {
    Cached& cached = columns_[witness];
    if (cached.ready.load(std::memory_order_acquire)) return cached.limit.get();
    if (++cached.uses == uses_before_caching_ && spare_columns_-- > 0) {
      cached.limit.reset(new Vec<S>[this->blocks()]);
      this->compute_limit(rows_.row(witness), rows_.w[witness], 0, nullptr, cached.limit.get());
      cached.ready.store(true, std::memory_order_release);
      return cached.limit.get();
    }
    this->compute_limit(rows_.row(witness), rows_.w[witness], 0, open, scratch);
    return scratch;
  }

 private:
  static constexpr int64_t kCacheBytes = 32 << 20;
  static constexpr int64_t kPageFaultCost = 40;  // for each vector, in vector operations

  struct Cached {
    std::atomic<int64_t> uses{0};
    std::atomic<bool> ready{false};
    std::unique_ptr<Vec<S>[]> limit;
  };

  const RowView<T> rows_;
  std::vector<Cached> columns_;
  std::atomic<int64_t> spare_columns_;
  const int64_t uses_before_caching_;
};

}  // namespace

// `groups` [count] receives g or 0, and `members` [count, width] the witnesses, then −1.
// `width` is that of `most_places` in torch_hypcore/ops/witnesses.py.
HYPCORE_EXPORT int hypcore_find_witnesses(const Interpreter* python, int threads, const Rows* rows,
                                          const Witnesses* kept, int64_t k, int64_t largest_group,
                                          int64_t extra, int64_t width, int64_t* groups,
                                          int64_t* members) {
  return Call::run(python, threads, [&](Call& call) {
    with_terms(*rows, *kept, [&](auto view, auto kept_view, auto terms) {
      SharedPool pool(kept_view, terms);
      const double work_each = (pool.count() + 64.0) * (view.dim + 8.0) * (4 + k * extra / 2.0);
      call.parallel_ranges(view.count, 1, work_each, [&](int64_t begin, int64_t end) {
        Search<typename decltype(terms)::Scalar, decltype(pool)> search(call, pool, pool.count());
        for (int64_t i = begin; i < end; ++i) {
          int64_t* own = members + i * width;
          int64_t places = 0;
          search.measure(view.row(i), view.w[i]), groups[i] = 0;
          for (int64_t g = 1; !places && g <= largest_group && g * k + extra <= pool.count();
               g *= 2) {
            if ((places = search.gather(g, k, extra, own))) groups[i] = g;
          }
          std::fill(own + places, own + width, -1);
        }
      });
    });
  });
}

}  // namespace hypcore
