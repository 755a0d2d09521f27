// Rows stored across vector lanes, so that one instruction works on many of them.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "../abi.h"
#include "huge_pages.h"
#include "simd.h"

namespace hypcore {

// A typed view of `Rows`.
template <class T>
struct RowView {
  using Scalar = T;
  const T* z;
  const double* w;
  int64_t count;
  int64_t dim;

  const T* row(int64_t i) const { return z + i * dim; }
  RowView slice(int64_t begin, int64_t end) const {
    return {row(begin), w + begin, end - begin, dim};
  }
};

template <class T>
RowView<T> view_as(const Rows& rows) {
  return {static_cast<const T*>(rows.z), rows.w, rows.count, rows.dim};
}

// Calls `body` with the view that fits the type of `rows`.
template <class Body>
void with_view(const Rows& rows, Body body) {
  if (rows.is_double) {
    body(view_as<double>(rows));
  } else {
    body(view_as<float>(rows));
  }
}

// |Δz|² between two rows, in double precision.
template <class T, class U>
HYPCORE_INLINE double squared_chord(const T* a, const U* b, int64_t dim) {
  constexpr int lanes = kLanes<double>;
  Vec<double> sums{};
  int64_t d = 0;
  for (; d + lanes <= dim; d += lanes) {
    sums = add_square(sums, load_as<double>(a + d), load_as<double>(b + d));
  }
  double sum = lane_sum<double>(sums);
  for (; d < dim; ++d) sum = add_square(sum, double(a[d]), double(b[d]));
  return sum;
}

// Blocks of kLanes rows. A block is `dim` vectors of coordinates, then one of factors.
template <class T>
class Panel {
 public:
  // So many blocks at once give enough independent sums to hide the latency of each.
  static constexpr int kGroup = 4;
  static constexpr int kGroupRows = kGroup * kLanes<T>;

  explicit Panel(int64_t dim) : dim_(dim) {}

  // Makes room for `rows` rows, in whole groups. New lanes hold zeros.
  void reserve(int64_t rows) {
    const size_t needed = ceil_div(rows, kGroupRows) * kGroup * (dim_ + 1);
    if (needed > data_.size()) data_.resize(needed);
  }

  template <class S>
  void set(int64_t slot, const S* z, double w) {
    Vec<T>* target = &data_[slot / kLanes<T> * (dim_ + 1)];
    const int lane = slot % kLanes<T>;
    for (int64_t d = 0; d < dim_; ++d) target[d][lane] = T(z[d]);
    target[dim_][lane] = T(w);
  }

  // Puts one row in every lane of a block.
  void fill(int64_t index, const T* z, double w) {
    Vec<T>* target = &data_[index * (dim_ + 1)];
    for (int64_t d = 0; d < dim_; ++d) target[d] = splat(z[d]);
    target[dim_] = splat(T(w));
  }

  // Puts row index(slot) of `rows` in each of the first `count` slots.
  template <class S, class Index>
  void assign(RowView<S> rows, int64_t count, Index index) {
    reserve(count);
    int64_t slot = 0;
    for (; slot + kLanes<T> <= count && dim_ > kLanes<T> / 4; slot += kLanes<T>) {
      set_block(slot / kLanes<T>, rows, [&](int lane) { return index(slot + lane); });
    }
    for (; slot < count; ++slot) set(slot, rows.row(index(slot)), rows.w[index(slot)]);
  }

  template <class S>
  void assign(RowView<S> rows) {
    assign(rows, rows.count, [](int64_t slot) { return slot; });
  }

  const Vec<T>* block(int64_t index) const { return &data_[index * (dim_ + 1)]; }
  Vec<T> factors(int64_t index) const { return block(index)[dim_]; }

  // |Δz|² from `z` to the rows of the group that starts at block `first`.
  template <class S>
  HYPCORE_INLINE void squared_chords(int64_t first, const S* z, Vec<T> (&sums)[kGroup]) const {
    const Vec<T>* blocks = block(first);
    Vec<T> local[kGroup] = {};
    for (int64_t d = 0; d < dim_; ++d) {
      for (int b = 0; b < kGroup; ++b) {
        local[b] = add_square(local[b], blocks[b * (dim_ + 1) + d], T(z[d]));
      }
    }
    for (int b = 0; b < kGroup; ++b) sums[b] = local[b];
  }

  // Puts row index(lane) of `rows` in each lane of a block.
  template <class S, class Index>
  HYPCORE_INLINE void set_block(int64_t block, RowView<S> rows, Index index) {
    constexpr int lanes = kLanes<T>;
    const int64_t dim = dim_;
    const S* end = rows.row(rows.count);
    Vec<T>* target = &data_[block * (dim + 1)];
    for (int64_t first = 0; first < dim; first += lanes) {
      Vec<T> square[lanes];
#pragma GCC unroll 16
      for (int lane = 0; lane < lanes; ++lane) {
        // A load may reach into the next row, but not past the last.
        const auto values = load_before<S, lanes>(end, rows.row(index(lane)) + first);
        square[lane] = __builtin_convertvector(values, Vec<T>);
      }
      transpose<T>(square);
#pragma GCC unroll 16
      for (int d = 0; d < lanes; ++d) {
        if (first + d < dim) target[first + d] = square[d];
      }
    }
    Vec<double, lanes> factors;
    for (int lane = 0; lane < lanes; ++lane) factors[lane] = rows.w[index(lane)];
    target[dim] = __builtin_convertvector(factors, Vec<T>);
  }

 private:
  int64_t dim_;
  LargeVector<Vec<T>> data_;
};

}  // namespace hypcore
