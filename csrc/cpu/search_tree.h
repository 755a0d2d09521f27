// A tree of boxes over each group of rows, as `Tree` in torch_hypcore/ops/search_tree.py holds it.
#pragma once

#include "../abi.h"
#include "runtime.h"
#include "simd.h"

namespace hypcore {

// The children of a box, or so many rows of a leaf, are measured at once.
constexpr int kFan = 16;
constexpr int kMostLevels = 80;

struct Box {
  int32_t begin, end;       // its slots
  int32_t child, children;  // consecutive boxes. A leaf has none
  int32_t least_row;

  int32_t size() const { return end - begin; }
};

// With u = exp(−discount) and v = w·u. Those from kV on exist only with discounts. A row has
// the first three, and a box the least of each over its rows.
enum Term { kW, kV, kU };

struct SearchTree {
  Rows rows;                // in their own order
  const double* discounts;  // [rows], or null
  int64_t groups, count;    // of boxes. The first are the roots of the groups
  const int32_t* order;     // [rows], the row in each slot
  const Box* boxes;
  // A leaf has [dim, its size] from its first slot on, and the children of a box have
  // [dim, low and high, children] from the first of them on. Both have the type of z.
  void *coordinates, *corners;
  double *row_terms, *box_terms;  // [terms, slots + kFan] and [terms + most, count + kFan]

  int terms() const { return discounts ? 3 : 1; }
  double* of_rows(int term) const { return row_terms + term * (rows.count + kFan); }
  double* of_boxes(int term) const { return box_terms + term * (count + kFan); }
  double* most_w() const { return of_boxes(terms()); }
  double* most_discount() const { return of_boxes(terms() + 1); }

  // A stored tree may hold anything, so all that leads to an address is read through these two.
  int32_t row(int64_t slot) const { return std::min<uint32_t>(order[slot], rows.count - 1); }

  Box box(int64_t i) const {
    const Box box = boxes[i];
    const bool is_sound = 0 <= box.begin && box.begin <= box.end && box.end <= rows.count &&
                          uint32_t(box.children) <= kFan && box.child > i &&
                          box.child <= count - box.children;
    return is_sound ? box : Box{};
  }
};

}  // namespace hypcore
