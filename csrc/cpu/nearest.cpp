// The anchor-distance update: each row's nearest anchor, and s to it.
#include <optional>
#include <type_traits>

#include "groups.h"
#include "products.h"

namespace hypcore {
namespace {

template <class T>
class Nearest {
 public:
  // For so many `rows`. Labels count from `first`.
  Nearest(RowView<T> anchors, int64_t rows, int64_t first, double slack)
      : anchors_(anchors), first_(first), slack_(slack) {
    const auto [smallest_w, largest_w] = std::minmax_element(anchors.w, anchors.w + anchors.count);
    // What `search` finds is |Δz|² · w_anchor. Between these bounds, neither factor can have
    // left the range of T for any anchor that matters.
    const double tiny = std::numeric_limits<T>::min(), huge = std::numeric_limits<T>::max();
    trusted_from_ = tiny * 0x1p30 * std::max(1.0, *largest_w);
    trusted_to_ =
        *smallest_w > tiny && *largest_w < huge ? huge / 4 * std::min(1.0, *smallest_w) : -1;
    if (!suits_products(anchors.dim) || rows * anchors.count < kFewPairs) return;
    // With this ratio, no upper bound times a factor underflows.
    if (!(*smallest_w > *largest_w * 0x1p-60)) return;
    products_.emplace(anchors).assign(anchors);
    factors_.resize(round_up(anchors.count, kLanes<float>), std::nanf(""));
    for (int64_t j = 0; j < anchors.count; ++j) factors_[j] = anchors.w[j] / *largest_w;
  }

  // So many rows at a time, or a multiple.
  int64_t grain() const { return products_ ? kBatch : kGroupRows; }

  void run(Call& call, RowView<T> rows, double* s, int64_t* labels) const {
    Work work{call, rows, s, labels, Panel<T>(rows.dim)};
    for (int64_t begin = 0; begin < rows.count; begin += kBatch) {
      const int64_t end = std::min(rows.count, begin + kBatch);
      // Both ways give the same bits, so it does not matter which thread pauses the products.
      if (products_ && pause_.fetch_sub(1) <= 0) {
        if (filter(work, begin, end) > (end - begin) * anchors_.count / 2) pause_ = kPause;
        continue;
      }
      for (int64_t first = begin; first < end; first += kGroupRows) {
        search(
            work, std::min<int64_t>(kGroupRows, end - first), [=](int64_t i) { return first + i; },
            anchors_.count, [](int64_t j) { return j; });
      }
    }
  }

 private:
  static constexpr int kGroup = Panel<T>::kGroup, kGroupRows = Panel<T>::kGroupRows;
  static constexpr int kTile = Products<T>::kTile, kBatch = 8 * kTile;
  static constexpr int kFewPairs = 512;  // are measured before a product is set up
  static constexpr int kPause = 15;      // batches, after one whose products ruled out too little
  using Label = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

  // One thread's rows, results and memory.
  struct Work {
    Call& call;
    RowView<T> rows;
    double* s;
    int64_t* labels;
    Panel<T> panel;
    ProductTile tile = {};
    std::vector<Vec<float>> lower = {};
  };

  // An anchor is open for a row unless its lower bound is over another's upper bound. Rows with
  // several open anchors go to `search`. Returns the pairs that it measured.
  int64_t filter(Work& work, int64_t begin, int64_t end) const {
    const int64_t blocks = factors_.size() / kLanes<float>;
    std::vector<std::pair<int64_t, int64_t>> unsettled;  // the first open anchor, and the row
    std::vector<uint16_t> open((end - begin) * blocks);  // a bit for each anchor
    work.lower.resize(std::min<int64_t>(kTile, end - begin) * blocks);
    for (int64_t top = begin; top < end; top += kTile) {
      Vec<float> upper[kTile], *lower = work.lower.data();
      std::fill_n(upper, kTile, splat(kInfinity<float>));
      products_->center(work.rows.slice(top, std::min(end, top + kTile)), work.tile);
      // Past the last anchor the factors are NaN, which `lesser` and the comparison pass over.
      products_->scan(work.call, work.tile, 0, blocks,
                      [&, lower, blocks](int64_t i, int64_t block, Estimate estimate) {
                        const Vec<float> factors = load(&factors_[block * kLanes<float>]);
                        lower[i * blocks + block] = estimate.lower() * factors;
                        upper[i] = lesser(estimate.upper() * factors, upper[i]);
                      });
      for (int64_t i = 0; i < work.tile.count; ++i) {
        const float bar = least_lane<float>(upper[i]);
        uint16_t* bits = &open[(top - begin + i) * blocks];
        int64_t count = 0, first = 0;
        for (int64_t block = blocks - 1; block >= 0; --block) {
          bits[block] = lane_bits(lower[i * blocks + block] <= bar);
          count += __builtin_popcount(bits[block]), first = bits[block] ? block : first;
        }
        first = first * kLanes<float> + __builtin_ctz(bits[first]);
        if (count == 1) {
          settle(work, top + i, first, chord2_to(work.rows.row(top + i), first));
        } else {
          unsettled.emplace_back(first, top + i);
        }
      }
    }
    // Once sorted, the rows of a tight cluster share a group, and so their open anchors.
    std::sort(unsettled.begin(), unsettled.end());
    std::vector<int64_t> rivals;
    int64_t measured = 0;
    for (size_t first = 0; first < unsettled.size(); first += kGroupRows) {
      const int64_t size = std::min<int64_t>(kGroupRows, unsettled.size() - first);
      const auto row = [&](int64_t i) { return unsettled[first + i].second; };
      rivals.clear();
      for (int64_t block = 0; block < blocks; ++block) {
        unsigned bits = 0;
        for (int64_t i = 0; i < size; ++i) bits |= open[(row(i) - begin) * blocks + block];
        for (; bits; bits &= bits - 1)
          rivals.push_back(block * kLanes<float> + __builtin_ctz(bits));
      }
      search(work, size, row, rivals.size(), [&](int64_t j) { return rivals[j]; });
      measured += kGroupRows * rivals.size();
    }
    return measured;
  }

  // Settles the rows row(0) … row(size − 1) by differences to `count` ascending anchors.
  template <class Row, class Anchor>
  void search(Work& work, int64_t size, Row row, int64_t count, Anchor anchor) const {
    work.panel.assign(work.rows, size, row);
    Vec<T> best[kGroup];
    Mask<T> label[kGroup];
    for (int b = 0; b < kGroup; ++b) best[b] = splat(kInfinity<T>), label[b] = Mask<T>{};
    for (int64_t turn = 0; turn < count; ++turn) {
      if (turn % 65536 == 65535) work.call.poll();
      const int64_t j = anchor(turn);
      Vec<T> chords2[kGroup];
      work.panel.squared_chords(0, anchors_.row(j), chords2);
      for (int b = 0; b < kGroup; ++b) {
        const Vec<T> value = chords2[b] * T(anchors_.w[j]);
        label[b] = value < best[b] ? Mask<T>{} + Label(j) : label[b];
        best[b] = lesser(value, best[b]);
      }
    }
    for (int64_t i = 0; i < size; ++i) {
      const T* z = work.rows.row(row(i));
      const double found = best[i / kLanes<T>][i % kLanes<T>];
      int64_t nearest = label[i / kLanes<T>][i % kLanes<T>];
      double chord2 = chord2_to(z, nearest);
      if (std::is_same_v<T, float> && !(found >= trusted_from_ && found <= trusted_to_) &&
          chord2 != 0) {
        nearest = search_in_double(z), chord2 = chord2_to(z, nearest);
      }
      settle(work, row(i), nearest, chord2);
    }
  }

  HYPCORE_INLINE double chord2_to(const T* z, int64_t anchor) const {
    return squared_chord(z, anchors_.row(anchor), anchors_.dim);
  }

  HYPCORE_INLINE void settle(Work& work, int64_t i, int64_t anchor, double chord2) const {
    work.labels[i] = first_ + anchor;
    work.s[i] = upper_s(std::sqrt(chord2), std::sqrt(work.rows.w[i] * anchors_.w[anchor]), slack_);
  }

  int64_t search_in_double(const T* z) const {
    int64_t label = 0;
    double best = kInfinity<double>;
    for (int64_t j = 0; j < anchors_.count; ++j) {
      const double value = chord2_to(z, j) * anchors_.w[j];
      if (value < best) best = value, label = j;
    }
    return label;
  }

  RowView<T> anchors_;
  int64_t first_;
  double slack_, trusted_from_, trusted_to_;
  std::optional<Products<T>> products_;
  std::vector<float> factors_;  // w, as a share of the largest
  mutable std::atomic<int64_t> pause_{0};
};

}  // namespace

// Takes up to 2³¹ − 1 anchors, of the same type and width as the rows.
HYPCORE_EXPORT int hypcore_nearest(const Interpreter* python, int threads, const Rows* rows,
                                   const Rows* anchors, const Groups* groups, double slack,
                                   double* s, int64_t* labels) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_group(call, groups, *rows, *anchors, [&](Span own, Span others) {
      if (others.size() == 0) return mark_unserved(own, s, labels);
      with_view(slice(*rows, own), [&](auto view) {
        using T = typename decltype(view)::Scalar;
        const Nearest<T> nearest(view_as<T>(slice(*anchors, others)), own.size(), others.begin,
                                 slack);
        const double work = (view.dim + 4.0) * (others.size() + 32);
        call.parallel_ranges(view.count, nearest.grain(), work, [&](auto begin, auto end) {
          const int64_t at = own.begin + begin;
          nearest.run(call, view.slice(begin, end), s + at, labels + at);
        });
      });
    });
  });
}

}  // namespace hypcore
