// Sorts rows of few dimensions into a tree, so that each run of them fits a small box.
//
// The search's tree sorts only indices, which suits any width. Here whole rows move, a vector at a
// time, since looking each one up would miss the cache.
#pragma once

#include "panel.h"
#include "search_tree.h"

namespace hypcore {

// The rows of positive factor, but for `left_out`, as columns: coordinates, factors and indices.
// There must be some hundreds of them.
template <class T>
class SpatialOrder {
 public:
  SpatialOrder(Call& call, RowView<T> rows, int64_t left_out, int32_t leaf_rows)
      : dim_(rows.dim),
        stride_(round_up(rows.count, 1024) + 9 * 16),  // so that columns share no cache sets
        sorted_(2 * (dim_ + 2) * stride_),
        spare_(&sorted_[(dim_ + 2) * stride_]) {
    load_columns(rows, left_out);
    leaf_rows_ = std::min(leaf_rows, size_ / 2);
    std::vector<Piece> level{{0, size_, false}};
    const double work = 16.0 * (dim_ + 2) * size_;
    while (!level.empty()) {
      std::vector<std::vector<Piece>> children(level.size());
      call.parallel_ranges(level.size(), 1, work / level.size(), [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) children[i] = children_of(call, level[i]);
      });
      const int32_t first_child = boxes_.size() + level.size();
      for (const Piece piece : level) boxes_.push_back({piece.begin, piece.end, 0, 0, 0});
      level.clear();
      for (size_t i = 0; i < children.size(); ++i) {
        Box& box = boxes_[first_child - children.size() + i];
        box.child = first_child + level.size(), box.children = children[i].size();
        level.insert(level.end(), children[i].begin(), children[i].end());
      }
    }
  }

  // The root comes first, and children after their parent. Each has at least a vector of rows.
  const std::vector<Box>& boxes() const { return boxes_; }
  int64_t stride() const { return stride_; }
  const T* column(int64_t d) const { return &sorted_[d * stride_]; }

  // A column that the sort no longer needs. Fresh memory would have to be faulted in.
  T* spare_column() const { return spare_; }

  int32_t row(int64_t slot) const {
    int32_t index;
    std::memcpy(&index, column(dim_ + 1) + slot, sizeof index);
    return index;
  }

 private:
  static constexpr int kWidth = kLanes<T>;

  // Each split moves its rows to the other array.
  struct Piece {
    int32_t begin, end;
    bool is_in_spare;

    int32_t size() const { return end - begin; }
  };

  void load_columns(RowView<T> rows, int64_t left_out) {
    const int64_t dim = dim_, stride = stride_;
    T* next = sorted_.get();
    for (int32_t row = 0; row < rows.count; ++row) {
      for (int64_t d = 0; d < dim; ++d) next[d * stride] = rows.row(row)[d];
      next[dim * stride] = rows.w[row];
      std::memcpy(next + (dim + 1) * stride, &row, sizeof row);
      next += rows.w[row] > 0 && row != left_out;
    }
    size_ = next - sorted_.get();
  }

  std::vector<Piece> children_of(Call& call, Piece whole) {
    // A box with only two or three children would cost more than it saves.
    if (whole.size() <= 3 * leaf_rows_ && whole.size() < size_) {
      for (int64_t at = whole.begin; whole.is_in_spare && at < (dim_ + 2) * stride_;
           at += stride_) {
        std::memcpy(&sorted_[at], &spare_[at], whole.size() * sizeof(T));
      }
      return {};
    }
    Piece pieces[kFan] = {whole};
    for (int step = kFan / 2; step > 0; step /= 2) {
      const int threads = call.threads_for(4.0 * (dim_ + 2) * whole.size());
      call.parallel_for(kFan / 2 / step, threads, [&](int64_t i) {
        Piece& piece = pieces[2 * step * i];
        if (piece.size() <= leaf_rows_) return;
        const int32_t middle = split(piece);
        piece.is_in_spare = !piece.is_in_spare;
        pieces[2 * step * i + step] = {middle, std::exchange(piece.end, middle), piece.is_in_spare};
      });
    }
    return {pieces, std::remove_if(pieces, pieces + kFan, [](Piece p) { return p.size() == 0; })};
  }

  // Across the widest coordinate of a sample, at its mean. Returns where the second part begins.
  int32_t split(Piece piece) const {
    const T* const from = piece.is_in_spare ? spare_ : sorted_.get();
    T* const to = piece.is_in_spare ? sorted_.get() : spare_;
    const int64_t samples = std::min(piece.size() / kWidth, 64 / kWidth);
    const int64_t step = piece.size() / samples;
    const T* keys = from;
    T cut = 0, longest = -1;
    for (const T* z = from; z < from + dim_ * stride_; z += stride_) {
      Vec<T> low = splat(kInfinity<T>), high = -low, sum{};
      for (int64_t i = 0; i < samples; ++i) {
        const Vec<T> value = load(z + piece.begin + i * step);
        low = lesser(value, low), high = greater(value, high), sum += value;
      }
      const T side = greatest_lane<T>(high) - least_lane<T>(low);
      if (side > longest) keys = z, longest = side, cut = lane_sum<T>(sum) / (samples * kWidth);
    }
    const int32_t middle = partition(piece, from, to, keys, cut);
    // Any order is right. This keeps the tree shallow, whatever the rows are.
    const int32_t least = std::max(kWidth, piece.size() / 16);
    if (middle == piece.begin || middle == piece.end) return piece.begin + piece.size() / 2;
    return std::clamp(middle, piece.begin + least, piece.end - least);
  }

  // Fills `to` from both ends. No branch depends on the values, as it could not be predicted.
  int32_t partition(Piece piece, const T* from, T* to, const T* keys, T cut) const {
    const int64_t stride = stride_, end = (dim_ + 2) * stride;
    int64_t below = piece.begin, above = piece.end, slot = piece.begin;
    for (; (piece.end - slot) % kWidth; ++slot) {
      const bool is_below = keys[slot] < cut;
      above -= !is_below;
      T* const target = to + (is_below ? below : above);
      below += is_below;
      for (int64_t at = 0; at < end; at += stride) {
        std::memcpy(target + at, from + slot + at, sizeof(T));
      }
    }
    for (; slot < piece.end; slot += kWidth) {
      const unsigned bits = lane_bits(Offsets(load(keys + slot) < cut));
      const Offsets order = named_first(bits);
      for (int64_t at = 0; at < end; at += stride) {
        const Vec<T> moved = Vec<T>(permute(Offsets(load(from + slot + at)), order));
        store(to + below + at, moved), store(to + above - kWidth + at, moved);
      }
      const int count = __builtin_popcount(bits) / (kLanes<int32_t> / kWidth);
      below += count, above -= kWidth - count;
    }
    return below;
  }

  const int64_t dim_, stride_;
  int32_t size_, leaf_rows_;
  Buffer<T> sorted_;  // [dim + 2, stride], and then as much for `spare_`
  T* const spare_;
  std::vector<Box> boxes_;
};

}  // namespace hypcore
