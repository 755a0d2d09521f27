// Distances from many rows to the same anchors, to about six digits. They steer a choice, and
// prove nothing.
#pragma once

#include <optional>

#include "groups.h"
#include "logarithm.h"
#include "products.h"

namespace hypcore {

// So many rows share each group of anchors while it is in the cache.
constexpr int kScanTile = Products<float>::kTile;

// The anchors lie across the lanes, and s² is in the precision S.
template <class S, class T>
class AnchorScan {
 public:
  explicit AnchorScan(RowView<T> anchors) : anchors_(anchors), panel_(anchors.dim) {
    if (!suits_products(anchors.dim)) {
      panel_.assign(anchors);
      return;
    }
    if (anchors.count > kFewAnchors) products_.emplace(anchors).assign(anchors);
    factors_.assign(anchors.w, anchors.w + anchors.count);
    factors_.resize(round_up(anchors.count, kLanes<float>));
  }

  // Calls visit(row, block, s²) for the first `count` anchors, for each row by ascending block.
  // Overflow and NaN give a large finite value. Lanes past the last anchor mean nothing. Between
  // two anchors, s² has the same bits both ways.
  template <class Visit>
  HYPCORE_INLINE void scan(Call& call, RowView<T> tile, int64_t count, ProductTile& centered,
                           Visit visit) const {
    const auto report = [&](int64_t i, int64_t block, Vec<S> chord2, Vec<S> factors) {
      const Vec<S> s2 = chord2 * (factors * S(tile.w[i]));
      visit(i, block, lesser(s2, splat(std::numeric_limits<S>::max() / 8)));
    };
    if (products_) return by_products(call, tile, count, centered, report);
    suits_products(tile.dim) ? by_pairs(tile, count, report)
                             : by_differences(call, tile, count, report);
  }

 private:
  // Under this share of |a|² + |b|², a product's |Δz|² has lost too many digits.
  static constexpr float kClose = 0.125f;
  // So many wide anchors are measured pair by pair. The count of rows has no say, so that a part of
  // them gets the same bits as the whole.
  static constexpr int kFewAnchors = 8;

  template <class Report>
  HYPCORE_INLINE void by_differences(Call& call, RowView<T> tile, int64_t count,
                                     Report report) const {
    constexpr int group = Panel<S>::kGroup;
    const int64_t blocks = ceil_div(count, kLanes<S>);
    for (int64_t first = 0; first < blocks; first += group) {
      if (first % 4096 == 4096 - group) call.poll();
      for (int64_t i = 0; i < tile.count; ++i) {
        Vec<S> chords2[group];
        panel_.squared_chords(first, tile.row(i), chords2);
#pragma GCC unroll 4
        for (int b = 0; b < group; ++b) {
          if (first + b >= blocks) break;
          report(i, first + b, chords2[b], panel_.factors(first + b));
        }
      }
    }
  }

  template <class Report>
  HYPCORE_INLINE void by_pairs(RowView<T> tile, int64_t count, Report report) const {
    S chords2[kScanTile][round_up(kFewAnchors, kLanes<S>)];
    for (int64_t i = 0; i < tile.count; ++i) {
      std::fill(std::begin(chords2[i]), std::end(chords2[i]), 0);
      for (int64_t j = 0; j < count; ++j) {
        chords2[i][j] = quick_squared_chord<S>(tile.row(i), anchors_.row(j), tile.dim);
      }
    }
    for (int64_t i = 0; i < tile.count; ++i) {
      for (int64_t at = 0; at < count; at += kLanes<S>) {
        report(i, at / kLanes<S>, load(chords2[i] + at), load(&factors_[at]));
      }
    }
  }

  template <class Report>
  HYPCORE_INLINE void by_products(Call& call, RowView<T> tile, int64_t end, ProductTile& centered,
                                  Report report) const {
    constexpr int lanes = kLanes<float>, kRun = 128;
    const S unit = products_->unit();
    products_->center(tile, centered);
    // A run of anchors at a time, so that the logarithms have a loop of their own, and overlap.
    for (int64_t first = 0; first < end; first += kRun) {
      const int64_t count = std::min<int64_t>(kRun, end - first);
      Vec<float> chords2[kScanTile][kRun / lanes];  // 0 for close pairs
      products_->scan(call, centered, first / lanes, ceil_div(first + count, lanes),
                      [&](int64_t i, int64_t block, Estimate estimate) {
                        const auto is_apart = estimate.chord2 > estimate.norms * kClose + 0x1p-60f;
                        chords2[i][block - first / lanes] =
                            is_apart ? estimate.chord2 : Vec<float>{};
                      });
      for (int64_t i = 0; i < tile.count; ++i) {
        const float* estimates = reinterpret_cast<const float*>(chords2[i]);
        S values[kRun];
        for (int64_t at = 0; at < count; at += kLanes<S>) {
          const Vec<S> value = load_as<S>(estimates + at);
          store(values + at, value * unit);
          for (unsigned close = lane_bits(value == 0); close; close &= close - 1) {
            const int64_t j = at + __builtin_ctz(close);
            if (j >= count) break;
            values[j] = quick_squared_chord<S>(tile.row(i), anchors_.row(first + j), tile.dim);
          }
        }
        for (int64_t at = 0; at < count; at += kLanes<S>) {
          report(i, (first + at) / kLanes<S>, load(values + at), load(&factors_[first + at]));
        }
      }
    }
  }

  RowView<T> anchors_;
  Panel<S> panel_;          // for narrow rows
  std::vector<S> factors_;  // for wide ones
  std::optional<Products<T>> products_;
};

// Whether the anchors are at a scale where squares stay within the range of float.
inline bool fits_float(RowView<float> anchors) {
  const auto [least, greatest] = std::minmax_element(anchors.w, anchors.w + anchors.count);
  const auto is_sizeable = [](float value) { return std::abs(value) > 0x1p-30f; };
  return *least >= 0x1p-20 && *greatest <= 0x1p40 &&
         std::any_of(anchors.z, anchors.row(anchors.count), is_sizeable);
}

// Calls body(zero, first row, rows, scan) for all tiles of `rows`, on several threads. `zero` has
// the type S, and scan(visit) is `AnchorScan::scan` for that tile. If `is_triangle`, the rows are
// the anchors, and a tile sees none past its own.
template <class Body>
void for_each_tile(Call& call, const Rows& rows, const Rows& anchors, Body body,
                   bool is_triangle = false) {
  const auto run = [&](auto zero, auto view) {
    using T = typename decltype(view)::Scalar;
    const AnchorScan<decltype(zero), T> scan(view_as<T>(anchors));
    const double work_each = (view.dim + 16.0) * (anchors.count + 32);
    call.parallel_ranges(view.count, kScanTile, work_each, [&](int64_t begin, int64_t end) {
      for (ProductTile centered; begin < end; begin += kScanTile) {
        const auto tile = view.slice(begin, std::min(end, begin + kScanTile));
        const int64_t count = is_triangle ? begin + tile.count : anchors.count;
        body(zero, begin, tile.count,
             [&](auto visit) { scan.scan(call, tile, count, centered, visit); });
      }
    });
  };
  if (rows.is_double) return run(0.0, view_as<double>(rows));
  if (fits_float(view_as<float>(anchors))) return run(0.0f, view_as<float>(rows));
  run(0.0, view_as<float>(rows));
}

}  // namespace hypcore
