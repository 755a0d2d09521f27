// The greedy search for g · k + 1 kept rows that vouch for a row.
#include <memory>
#include <optional>

#include "products.h"
#include "witness_search.h"

namespace hypcore {
namespace {

// The kept rows, shared by all searches of a call. Rows are stored as T.
template <class T, class S>
class SharedPool : public KeptRows<S> {
 public:
  SharedPool(RowView<T> kept, Terms<S> terms, int64_t searches)
      : KeptRows<S>(kept.dim, terms),
        rows_(kept),
        columns_(kept.count),
        spare_columns_(kCacheBytes / (blocks_for<S>(kept.count) * kVectorBytes)),
        uses_before_caching_(2 + kPageFaultCost / (kept.dim + 2)) {
    this->assign(kept);
    // A product's error is some five times the margin of differences, and more for close rows.
    const bool is_precise = loosest() > 8 * single_precision_margin(kept.dim);
    if (std::is_same_v<S, float> && suits_products(kept.dim) && is_precise &&
        std::min(searches, kept.count) >= 2 * Products<T>::kTile) {
      products_.emplace(kept).assign(kept);
    }
  }

  // So many rows are best measured together.
  int64_t tile_rows() const { return products_ ? Products<T>::kTile : 1; }

  // `measure` for such a tile, into one column after another. An upper bound from a product serves
  // as well as one from differences, which only close pairs then need.
  void measure_tile(Call& call, RowView<T> rows, ProductTile& tile, Vec<S>* reach) const {
    if (!products_) return this->measure(rows.row(0), rows.w[0], reach);
    if constexpr (std::is_same_v<S, float>) {
      const float unit = products_->unit(), tolerance = loosest();
      products_->center(rows, tile);
      const auto visit = [&](int64_t i, int64_t block, Estimate estimate) {
        Vec<float> chord2 = estimate.upper() * unit;
        unsigned loose = lane_bits(~(estimate.error() < estimate.chord2 * tolerance));
        for (; loose; loose &= loose - 1) {
          const int64_t lane = __builtin_ctz(loose), j = block * kLanes<float> + lane;
          if (j < rows_.count)
            chord2[lane] = quick_squared_chord<float>(rows.row(i), rows_.row(j), rows.dim);
        }
        const Vec<float> root_w = this->root_w_[block] * float(std::sqrt(rows.w[i]));
        reach[i * this->blocks() + block] =
            upper_s(square_root(chord2), root_w, this->terms_.slack);
      };
      products_->scan(call, tile, 0, ceil_div(rows_.count, kLanes<float>), visit);
    }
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

  // The relative error in |Δz|² that costs a small share of the rule's room.
  double loosest() const { return (1 - 1.0 / this->terms_.lambda_squared) / 64; }

  struct Cached {
    std::atomic<int64_t> uses{0};
    std::atomic<bool> ready{false};
    std::unique_ptr<Vec<S>[]> limit;
  };

  const RowView<T> rows_;
  std::vector<Cached> columns_;
  std::atomic<int64_t> spare_columns_;
  const int64_t uses_before_caching_;
  std::optional<Products<T>> products_;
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
      SharedPool pool(kept_view, terms, view.count);
      using S = typename decltype(terms)::Scalar;
      const int64_t step = pool.tile_rows();
      const double work_each = (pool.count() + 64.0) * (view.dim + 8.0) * (4 + k * extra / 2.0);
      call.parallel_ranges(view.count, step, work_each, [&](int64_t begin, int64_t end) {
        Search<S, decltype(pool)> search(call, pool, pool.count());
        std::vector<Vec<S>> reach(step * pool.blocks());
        ProductTile tile;
        for (int64_t i = begin; i < end; ++i) {
          int64_t* own = members + i * width;
          int64_t places = 0;
          if (i % step == 0)
            pool.measure_tile(call, view.slice(i, std::min(end, i + step)), tile, reach.data());
          search.turn_to(&reach[i % step * pool.blocks()]), groups[i] = 0;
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
