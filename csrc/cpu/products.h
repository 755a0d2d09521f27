// |Δz|² between wide rows by a matrix product, as |a|² + |b|² − 2·a·b, with a proved error.
//
// One side, the anchors, lies across the lanes. The other comes a tile at a time:
//
//   Products<T> products(anchors);        // any rows that show where the data lies
//   products.assign(anchors);             // or set(slot, z), one at a time
//   ProductTile tile;                     // one for each thread
//   products.center(rows.slice(begin, end), tile);  // best about kTile rows
//   products.scan(call, tile, 0, blocks, [&](int64_t i, int64_t block, Estimate estimate) {
//     ... estimate.lower() ≤ |Δz|² / products.unit() ≤ estimate.upper() ...
//   });
//
// Rows are centred, scaled by a power of two and rounded to float, whatever T is. The bounds hold
// for the true |Δz|², and for any sum of squared differences in float or double that stays in
// range. They have room for eight more roundings to float, as by factors and limits. Where a row is
// out of range or not finite they are 0 and infinity. docs/proofs.md has the proof, as "The
// filter".
//
// The error is in proportion to the rows' squared distances from the centre. So products decide
// nothing within a tight cluster that lies far from it, and the caller needs a direct way too.
#pragma once

#include <functional>

#include "panel.h"
#include "runtime.h"

namespace hypcore {

// Narrower rows are as quick by differences, and wider ones are past the proof.
constexpr bool suits_products(int64_t dim) { return dim >= 48 && dim <= 65536; }

// From one row to a block of anchors.
struct Estimate {
  Vec<float> chord2;
  Vec<float> norms;  // |a|² + |b|²
  float relative;    // ε

  HYPCORE_INLINE Vec<float> error() const { return norms * relative + 0x1p-60f; }
  HYPCORE_INLINE Vec<float> lower() const { return greater(chord2 - error(), Vec<float>{}); }
  HYPCORE_INLINE Vec<float> upper() const {
    return lesser(chord2 + error(), splat(kInfinity<float>));
  }
};

// Centred rows.
struct ProductTile {
  std::vector<float> z;
  std::vector<double> norms;
  int64_t count = 0, stride = 0;
};

template <class T>
class Products {
 public:
  // 6 × 2 sums, two vectors of anchors and a coordinate fill 15 of 16 registers.
  static constexpr int kRows = 6, kBlocks = 2;
  // So many rows share each pair of blocks while it is in the cache.
  static constexpr int kTile = 8 * kRows;

  // Takes the centre and the scale from a few of one or more rows. They affect only the tightness.
  explicit Products(RowView<T> sample)
      : dim_(sample.dim), relative_(5 * (dim_ + 16) * 0x1p-24f), center_(dim_), panel_(dim_) {
    Vec<T> extent{};
    for (int64_t d = 0; d < dim_; d += kLanes<T>) {
      Vec<T> values[27];
      int count = sample.count >= 27 ? 27 : sample.count >= 9 ? 9 : 3;
      for (int i = 0; i < count; ++i) {
        const T* z = sample.row(sample.count * i / count);
        values[i] = load_before(z + dim_, z + d);
        extent = greater(greater(values[i] - values[0], values[0] - values[i]), extent);
      }
      // Medians of medians, since a few far rows would pull a mean out of a tight cluster.
      for (; count > 1; count /= 3) {
        for (int i = 0; i < count; i += 3) {
          const Vec<T> a = values[i], b = values[i + 1];
          values[i / 3] = greater(lesser(a, b), lesser(greater(a, b), values[i + 2]));
        }
      }
      std::memcpy(&center_[d], values, std::min<int64_t>(kLanes<T>, dim_ - d) * sizeof(T));
    }
    constexpr int most = std::numeric_limits<T>::max_exponent / 2 - 4;  // keeps `unit` within T
    const T largest = greatest_lane<T>(extent);
    scale_ = std::ldexp(T(1), largest > 0 ? -std::clamp(std::ilogb(largest), -most, most) : 0);
  }

  // A power of two. Estimates are in this unit.
  T unit() const { return 1 / (scale_ * scale_); }

  // Makes `tile` hold the rows index(0) … index(count − 1).
  template <class Index>
  void center(RowView<T> rows, int64_t count, Index index, ProductTile& tile) const {
    // The rows of a tile must not share their cache sets.
    tile.count = count, tile.stride = round_up(dim_, 16) | 16;
    tile.z.resize(round_up(count, kRows) * tile.stride), tile.norms.resize(count);
    for (int64_t i = 0; i < count; ++i) {
      tile.norms[i] = center(rows.row(index(i)), &tile.z[i * tile.stride]);
    }
  }

  void center(RowView<T> rows, ProductTile& tile) const {
    center(rows, rows.count, [](int64_t i) { return i; }, tile);
  }

  // Makes the rows index(0) … index(count − 1) the anchors.
  template <class Index>
  void assign(RowView<T> rows, int64_t count, Index index) {
    panel_.reserve(count);
    for (int64_t first = 0; first < count; first += kLanes<float>) {
      const int64_t size = std::min<int64_t>(kLanes<float>, count - first);
      center(rows, size, [&](int64_t i) { return index(first + i); }, spare_);
      const RowView<float> block{spare_.z.data(), spare_.norms.data(), size, spare_.stride};
      panel_.set_block(first / kLanes<float>, block,
                       [&](int lane) { return std::min<int64_t>(lane, size - 1); });
    }
  }

  void assign(RowView<T> rows) {
    assign(rows, rows.count, [](int64_t slot) { return slot; });
  }

  // Adds or replaces one anchor.
  void set(int64_t slot, const T* z) {
    panel_.reserve(slot + 1);
    center({z, nullptr, 1, dim_}, spare_);
    panel_.set(slot, spare_.z.data(), spare_.norms[0]);
  }

  // Calls visit(row of the tile, block, estimate) for the blocks of kLanes<float> anchors from
  // `begin` to `end`, for each row by ascending block. Lanes past the last anchor mean nothing.
  template <class Visit>
  HYPCORE_INLINE void scan(Call& call, const ProductTile& tile, int64_t begin, int64_t end,
                           Visit visit) const {
    for (int64_t first = begin / kBlocks * kBlocks; first < end; first += kBlocks) {
      if (first % 512 == 512 - kBlocks) call.poll();
      for (int64_t top = 0; top < tile.count; top += kRows) {
        Vec<float> dots[kRows][kBlocks];
        multiply(&tile.z[top * tile.stride], tile.stride, first, dots);
        for (int64_t block = std::max(first, begin); block < std::min(first + kBlocks, end);
             ++block) {
          const Vec<float> theirs = panel_.factors(block);
          for (int64_t i = top; i < std::min(top + kRows, tile.count); ++i) {
            const Vec<float> norms = theirs + float(tile.norms[i]);
            visit(i, block, Estimate{norms - 2 * dots[i - top][block - first], norms, relative_});
          }
        }
      }
    }
  }

 private:
  // Returns |a|², or infinity if a product with `a` might overflow.
  HYPCORE_INLINE float center(const T* z, float* a) const {
    constexpr int lanes = kLanes<T>;
    const T *center = center_.data(), scale = scale_;
    const int64_t dim = dim_;
    Vec<float, lanes> sums[4] = {};
    const auto add = [&](int64_t d, Vec<float, lanes>& sum) {
      const auto value =
          __builtin_convertvector((load(z + d) - load(center + d)) * scale, Vec<float, lanes>);
      std::memcpy(a + d, &value, sizeof value), sum += value * value;
    };
    int64_t d = 0;
    for (; d + 4 * lanes <= dim; d += 4 * lanes) {
      for (int j = 0; j < 4; ++j) add(d + j * lanes, sums[j]);
    }
    for (; d + lanes <= dim; d += lanes) add(d, sums[0]);
    float norm = reduce<float, lanes>(sums[0] + sums[1] + (sums[2] + sums[3]), std::plus<>());
    for (; d < dim; ++d) a[d] = (z[d] - center[d]) * scale, norm += a[d] * a[d];
    return norm < 0x1p100f ? norm : kInfinity<float>;
  }

  // Not inlined, so that it has all the registers. Short runs keep the usual error near one ulp.
  __attribute__((noinline)) void multiply(const float* rows, int64_t stride, int64_t first,
                                          Vec<float> (&dots)[kRows][kBlocks]) const {
    constexpr int64_t kRun = 128;
    const Vec<float>*left = panel_.block(first), *right = panel_.block(first + 1);
    for (int64_t begin = 0; begin < dim_; begin += kRun) {
      Vec<float> sums[kRows][kBlocks] = {};
      const int64_t end = std::min(begin + kRun, dim_);
#pragma GCC unroll 2
      for (int64_t d = begin; d < end; ++d) {
#pragma GCC unroll 6
        for (int i = 0; i < kRows; ++i) {
          const float value = rows[i * stride + d];
          sums[i][0] += left[d] * value, sums[i][1] += right[d] * value;
        }
      }
#pragma GCC unroll 6
      for (int i = 0; i < kRows; ++i) {
        for (int b = 0; b < kBlocks; ++b) dots[i][b] = begin ? dots[i][b] + sums[i][b] : sums[i][b];
      }
    }
  }

  int64_t dim_;
  float relative_;
  T scale_;
  std::vector<T> center_;
  Panel<float> panel_;  // its factors are the anchors' |b|²
  ProductTile spare_;
};

// |Δz|² of one pair in the precision S, for the few that a product leaves open. Its bits are not
// those of a sum in order of dimension.
template <class S, class T, class U>
HYPCORE_INLINE S quick_squared_chord(const T* a, const U* b, int64_t dim) {
  constexpr int lanes = kLanes<S>;
  Vec<S> sums[4] = {};
  const auto add = [&](int64_t d, Vec<S>& sum) {
    sum = add_square(sum, load_as<S>(a + d), load_as<S>(b + d));
  };
  int64_t d = 0;
  for (; d + 4 * lanes <= dim; d += 4 * lanes) {
    for (int j = 0; j < 4; ++j) add(d + j * lanes, sums[j]);
  }
  for (; d + lanes <= dim; d += lanes) add(d, sums[0]);
  S sum = lane_sum<S>(sums[0] + sums[1] + (sums[2] + sums[3]));
  for (; d < dim; ++d) sum = add_square(sum, S(a[d]), S(b[d]));
  return sum;
}

}  // namespace hypcore
