// Builds a `SearchTree`: first the order of the rows and the boxes, then what each box knows.
#include "search_tree.h"

#include "panel.h"

namespace hypcore {
namespace {

constexpr int kLeafRows = 64, kSampled = 32;
constexpr double kMostRatio = 16;  // of the weights in a box that is split in space

// Slots, and what is left to split them by. Their rows are in rising order.
struct Piece {
  enum By { kWeight, kSpace, kIndex };
  int32_t begin, end;
  By by;

  int32_t size() const { return end - begin; }
};

template <class T>
class Splitter {
 public:
  Splitter(RowView<T> rows, int32_t* order, int32_t* spare)
      : rows_(rows), order_(order), spare_(spare), low_(rows.dim), high_(rows.dim) {}

  // Halves the largest piece, until there are `kFan` or all are leaves.
  std::vector<Piece> children(Piece whole) {
    std::vector<Piece> pieces{whole};
    while (pieces.size() < kFan) {
      const auto largest = std::max_element(pieces.begin(), pieces.end(),
                                            [](Piece a, Piece b) { return a.size() < b.size(); });
      if (largest->size() <= kLeafRows) break;
      const int32_t middle = split(*largest), end = std::exchange(largest->end, middle);
      pieces.insert(largest + 1, {middle, end, largest->by});
    }
    return pieces;
  }

 private:
  int32_t split(Piece& piece) {
    int32_t middle;
    if (piece.by == Piece::kWeight) {
      if ((middle = split_by_weight(piece))) return middle;
      piece.by = Piece::kSpace;
    }
    if (piece.by == Piece::kSpace) {
      if ((middle = split_in_space(piece, ceil_div(piece.size(), kSampled)))) return middle;
      if ((middle = split_in_space(piece, 1))) return middle;
      piece.by = Piece::kIndex;
    }
    return piece.begin + piece.size() / 2;
  }

  // A box is only as far as its least weight makes it, so one light row would spoil it.
  int32_t split_by_weight(Piece piece) {
    double least = kInfinity<double>, most = 0;
    for (int32_t slot = piece.begin; slot < piece.end; ++slot) {
      least = lesser(rows_.w[order_[slot]], least), most = greater(rows_.w[order_[slot]], most);
    }
    if (most <= kMostRatio * least) return 0;
    return partition(piece, rows_.w, 1, std::sqrt(least) * std::sqrt(most));
  }

  // At the middle of the widest coordinate, as every so many rows show it.
  int32_t split_in_space(Piece piece, int64_t step) {
    T* __restrict low = low_.data(), * __restrict high = high_.data();
    std::fill_n(low, rows_.dim, kInfinity<T>), std::fill_n(high, rows_.dim, -kInfinity<T>);
    for (int64_t slot = piece.begin; slot < piece.end; slot += step) {
      const T* z = rows_.row(order_[slot]);
      for (int64_t d = 0; d < rows_.dim; ++d) {
        low[d] = lesser(z[d], low[d]), high[d] = greater(z[d], high[d]);
      }
    }
    int64_t widest = 0;
    for (int64_t d = 1; d < rows_.dim; ++d) {
      if (high[d] - low[d] > high[widest] - low[widest]) widest = d;
    }
    if (!(low[widest] < high[widest])) return 0;
    const T middle = low[widest] / 2 + high[widest] / 2;
    return partition(piece, rows_.z + widest, rows_.dim,
                     middle < high[widest] ? middle : low[widest]);
  }

  // Where the rows above `cut` begin, or 0 if a side is empty. No branch depends on the values.
  template <class V>
  int32_t partition(Piece piece, const V* values, int64_t stride, V cut) {
    int32_t *below = order_ + piece.begin, *above = spare_ + piece.begin;
    for (int32_t slot = piece.begin; slot < piece.end; ++slot) {
      const int32_t row = *below = *above = order_[slot];
      const bool is_above = values[row * stride] > cut;
      above += is_above, below += !is_above;
    }
    std::copy(spare_ + piece.begin, above, below);
    const int32_t middle = below - order_;
    return piece.begin < middle && middle < piece.end ? middle : 0;
  }

  const RowView<T> rows_;
  int32_t *const order_, *const spare_;
  std::vector<T> low_, high_;
};

// A level at a time, for all groups. Returns the number of boxes.
template <class T>
int64_t sort_rows(Call& call, RowView<T> rows, const Groups& groups, int32_t* order, Box* boxes) {
  std::iota(order, order + rows.count, 0);
  std::vector<int32_t> spare(rows.count);
  std::vector<Piece> level;
  for (int64_t g = 0; g < groups.count; ++g) {
    level.push_back({int32_t(groups.rows[g]), int32_t(groups.rows[g + 1]), Piece::kWeight});
  }
  int64_t count = 0;
  for (int depth = 0; !level.empty(); ++depth) {
    std::vector<std::vector<Piece>> children(level.size());
    const double work = 16.0 * (rows.dim + 16) * rows.count / level.size();
    call.parallel_ranges(level.size(), 1, work, [&](int64_t begin, int64_t end) {
      Splitter<T> splitter(rows, order, spare.data());
      for (int64_t i = begin; i < end; ++i) {
        Piece piece = level[i];
        boxes[count + i] = {piece.begin, piece.end, 0, 0, piece.size() ? order[piece.begin] : 0};
        // Eight levels of even splits part any number of rows.
        if (depth >= kMostLevels - 8) piece.by = Piece::kIndex;
        if (piece.size() > kLeafRows) children[i] = splitter.children(piece);
      }
    });
    const int64_t first_child = count + level.size();
    level.clear();
    for (const std::vector<Piece>& own : children) {
      boxes[count].child = first_child + level.size(), boxes[count++].children = own.size();
      level.insert(level.end(), own.begin(), own.end());
    }
  }
  return count;
}

template <class T>
__attribute__((noinline)) T least(const T* values, int count) {
  return std::accumulate(values, values + count, kInfinity<T>, lesser<T>);
}

template <class T>
__attribute__((noinline)) T most(const T* values, int count) {
  return std::accumulate(values, values + count, -kInfinity<T>, greater<T>);
}

// From its rows or its children, for the box that is `place` among the children of `parent`.
template <class T>
void fill_box(const SearchTree& tree, Box parent, int place) {
  const int64_t i = parent.child + place, dim = tree.rows.dim;
  const Box box = tree.boxes[i];
  const bool is_leaf = box.children == 0;
  const int count = is_leaf ? box.size() : box.children;
  T* const corners = static_cast<T*>(tree.corners);
  const T* from =
      is_leaf ? static_cast<T*>(tree.coordinates) + box.begin * dim : corners + 2 * dim * box.child;
  T* to = corners + 2 * dim * parent.child + place;
  for (int64_t d = 0; d < dim; ++d, from += count, to += 2 * parent.children) {
    to[0] = least(from, count);
    to[parent.children] = most(is_leaf ? from : from += count, count);
  }
  for (int term = 0; term < tree.terms(); ++term) {
    tree.of_boxes(term)[i] =
        least(is_leaf ? tree.of_rows(term) + box.begin : tree.of_boxes(term) + box.child, count);
  }
  tree.most_w()[i] =
      most(is_leaf ? tree.of_rows(kW) + box.begin : tree.most_w() + box.child, count);
  if (!tree.discounts) return;
  double discounts[kLeafRows];
  for (int j = 0; is_leaf && j < count; ++j) discounts[j] = tree.discounts[tree.row(box.begin + j)];
  tree.most_discount()[i] = most(is_leaf ? discounts : tree.most_discount() + box.child, count);
}

template <class T>
void fill_tree(Call& call, RowView<T> rows, const SearchTree& tree) {
  call.parallel_ranges(tree.count, 1, 8.0 * kLeafRows * rows.dim, [&](int64_t begin, int64_t end) {
    for (const Box* box = tree.boxes + begin; box < tree.boxes + end; ++box) {
      T* to = static_cast<T*>(tree.coordinates) + box->begin * rows.dim;
      for (int j = 0; box->children == 0 && j < box->size(); ++j) {
        const T* z = rows.row(tree.row(box->begin + j));
        for (int64_t d = 0; d < rows.dim; ++d) to[d * box->size() + j] = z[d];
      }
    }
  });
  for (int64_t i = tree.count - 1; i >= 0; --i) {  // children come after their parent
    if (tree.boxes[i].children) call.poll();
    for (int place = 0; place < tree.boxes[i].children; ++place) {
      fill_box<T>(tree, tree.boxes[i], place);
    }
  }
}

}  // namespace

// The factors of `rows` are the weights to split on. `boxes` needs room for one a group and two
// a row.
HYPCORE_EXPORT int hypcore_sort_rows(const Interpreter* python, int threads, const Rows* rows,
                                     const Groups* groups, int32_t* order, Box* boxes,
                                     int64_t* count) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*rows, [&](auto view) { *count = sort_rows(call, view, *groups, order, boxes); });
  });
}

// Writes the coordinates, the corners and the terms of the boxes.
HYPCORE_EXPORT int hypcore_fill_tree(const Interpreter* python, int threads,
                                     const SearchTree* tree) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(tree->rows, [&](auto view) { fill_tree(call, view, *tree); });
  });
}

}  // namespace hypcore
