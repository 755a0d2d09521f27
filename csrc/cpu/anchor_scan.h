// Distances from many rows to the same anchors, to about seven digits. They steer a choice, and
// prove nothing.
#pragma once

#include <type_traits>

#include "groups.h"
#include "logarithm.h"
#include "panel.h"

namespace hypcore {

// The anchors lie across the lanes, in the precision S.
template <class S>
class AnchorScan {
 public:
  using Scalar = S;
  // So many rows share each group of anchors while it is in the cache.
  static constexpr int kTile = 16;

  template <class T>
  explicit AnchorScan(RowView<T> anchors)
      : panel_(anchors.dim), blocks_(ceil_div(anchors.count, kLanes<S>)) {
    panel_.assign(anchors);
  }

  int64_t blocks() const { return blocks_; }

  // Calls visit(row, block, s²), for each row by ascending block. Overflow and NaN give a large
  // finite value. Lanes past the last anchor mean nothing.
  template <class T, class Visit>
  HYPCORE_INLINE void scan(Call& call, RowView<T> tile, Visit visit) const {
    constexpr int group = Panel<S>::kGroup;
    const Vec<S> largest = splat(std::numeric_limits<S>::max() / 8);
    for (int64_t first = 0; first < blocks_; first += group) {
      if (first % 4096 == 4096 - group) call.poll();
      for (int64_t i = 0; i < tile.count; ++i) {
        Vec<S> chords2[group];
        panel_.squared_chords(first, tile.row(i), chords2);
#pragma GCC unroll 4
        for (int b = 0; b < group; ++b) {
          if (first + b >= blocks_) break;
          visit(i, first + b,
                lesser(chords2[b] * panel_.factors(first + b) * S(tile.w[i]), largest));
        }
      }
    }
  }

 private:
  Panel<S> panel_;
  int64_t blocks_;
};

// Whether the anchors are at a scale where squares stay within the range of float.
inline bool fits_float(RowView<float> anchors) {
  const auto [least, greatest] = std::minmax_element(anchors.w, anchors.w + anchors.count);
  const auto is_sizeable = [](float value) { return std::abs(value) > 0x1p-30f; };
  return *least >= 0x1p-20 && *greatest <= 0x1p40 &&
         std::any_of(anchors.z, anchors.row(anchors.count), is_sizeable);
}

// Calls body(scan, tile, first row of the tile) for all tiles of `rows`, on several threads.
template <class Body>
void for_each_tile(Call& call, const Rows& rows, const Rows& anchors, Body body) {
  const auto run = [&](auto view, const auto& scan) {
    const double work_each = (view.dim + 16.0) * (anchors.count + 32);
    call.parallel_ranges(view.count, scan.kTile, work_each, [&](int64_t begin, int64_t end) {
      for (; begin < end; begin += scan.kTile) {
        body(scan, view.slice(begin, std::min(end, begin + scan.kTile)), begin);
      }
    });
  };
  if (rows.is_double)
    return run(view_as<double>(rows), AnchorScan<double>(view_as<double>(anchors)));
  const auto narrow = view_as<float>(anchors);
  if (fits_float(narrow)) return run(view_as<float>(rows), AnchorScan<float>(narrow));
  run(view_as<float>(rows), AnchorScan<double>(narrow));
}

template <class Scan>
using ScalarOf = typename std::decay_t<Scan>::Scalar;

// Writes the distances to one or more `anchors` at the start of each row of `table` [rows, width].
void fill_table(Call& call, const Rows& rows, const Rows& anchors, float* table, int64_t width);

}  // namespace hypcore
