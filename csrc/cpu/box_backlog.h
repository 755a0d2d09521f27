// A backlog for few dimensions, where a pick changes only the rows near it.
//
// Rows are sorted into a tree of boxes. A pick y lowers the min-distance of a row x only if
// |Δz|² · w_y < min_dist_x / w_x. So it skips each box whose distance from y already exceeds its
// *reach*, the largest min-distance / w in it. A box notes which children each pick reaches, and a
// child catches up on those only once its largest min-distance is at the floor.
#pragma once

#include "front.h"
#include "spatial_order.h"

namespace hypcore {

template <class T>
class BoxBacklog {
 public:
  // `first` is picked out of turn, unless it is −1. About `picks` will follow.
  BoxBacklog(Call& call, RowView<T> rows, const double* given, int64_t first, int64_t picks)
      : call_(call),
        rows_(rows),
        order_(call, rows, first, leaf_rows(rows, picks)),
        min_dists_(order_.spare_column()),
        capacity_(front_rows(rows, picks)) {
    lay_out(order_.boxes()), fill(given);
    if (first >= 0) add_pick(first);
  }

  int64_t front_capacity() const { return capacity_; }
  int64_t evaluations() const { return evaluations_; }

  int64_t row(int64_t slot) const { return order_.row(slot); }
  T min_dist(int64_t slot) const { return min_dists_[slot]; }
  void set_current(int64_t slot, T value) { min_dists_[slot] = value; }

  void add_pick(int64_t row) {
    Node& root = nodes_[0];
    make_room(root.picks, root.logged)[root.logged] = pick_count_++;
    ++root.logged;
    picks_.insert(picks_.end(), rows_.row(row), rows_.row(row + 1));
    picks_.push_back(rows_.w[row]);
  }

  // Returns a floor, and puts the rows whose true min-distance is at least that into `members`.
  T refill(std::vector<int64_t>& members) {
    // About `rank_` leaves wake. It adapts, so that their rows about fill the front.
    const int64_t stride = 1 + rank_ / 32;
    values_.clear();
    for (size_t i = 0; i < leaves_.size(); i += stride) values_.push_back(best_[leaves_[i].place]);
    const T trial = threshold_for(values_, rank_ / stride);
    const int64_t before = evaluations_;
    catch_up(trial);
    last_refill_ = evaluations_ - before;
    high_.clear();
    for (const Task& task : tasks_) {
      for (const Leaf* leaf : task.leaves) {
        if (best_[leaf->place] >= trial) high_.push_back(*leaf);
      }
    }
    const T floor = greater(floor_from_sample(), trial);
    members = collect(floor);
    if (floor > trial) {
      rank_ = std::max<int64_t>(rank_ * 3 / 4, kFan / 2);
    } else if (int64_t(members.size()) < capacity_ / 2) {
      rank_ = std::min<int64_t>(rank_ * 3 / 2, 2 * leaves_.size() + 64);  // past any sample
    }
    return floor;
  }

 private:
  static constexpr int kWidth = kLanes<T>;
  static constexpr int kTileVectors = 4, kTilePicks = 2;  // that meet together
  static constexpr int kLongestLog = 256;

  // Sorting further pays only if picks are dense. Each dimension makes boxes looser.
  static int32_t leaf_rows(RowView<T> rows, int64_t picks) {
    return std::clamp(128 * std::sqrt(double(rows.count) / picks) / rows.dim, 96.0, 2048.0);
  }

  // A larger front is refilled less often, but each pick passes over all of it.
  static int64_t front_rows(RowView<T> rows, int64_t picks) {
    const double root = std::sqrt(rows.count);
    return std::clamp(std::min(root, picks / 8.0), std::min(2.5 * root, 192.0), 1024.0);
  }

  // Child c of node i has the *place* i · kFan + c.
  struct Leaf {
    int32_t place, begin, end;

    // The last vector overlaps the one before it, so that it holds no row of another leaf.
    int64_t vector_at(int64_t slot) const { return std::min<int64_t>(slot, end - kWidth); }
  };

  // Its *log* has the picks that reach it, and for each a bit for each child that it reaches.
  struct alignas(64) Node {
    int32_t place, children, logged = 0, noted = 0;
    std::vector<int32_t> picks, reached;
    int32_t seen[kFan] = {};  // how much of the log each child has
    int32_t child[kFan];      // a node, or the complement of a leaf
  };

  // What wakes in one part of the tree.
  struct alignas(64) Task {
    std::vector<int32_t> nodes, picks;
    std::vector<const Leaf*> leaves;
  };

  // For `count` values, and a vector more.
  static int32_t* make_room(std::vector<int32_t>& values, size_t count) {
    if (values.size() < count + kFan) values.resize(2 * count + 4 * kFan);
    return values.data();
  }

  // For `kWidth` children from `place` on, `dim` pairs of vectors: their low and high corners.
  Vec<T>* corners(int64_t place) const { return &corners_[place / kWidth * 2 * rows_.dim]; }

  const T* pick(int64_t number) const { return &picks_[number * (rows_.dim + 1)]; }

  // One that about fills the front. After the first picks, far more rows pass the trial.
  T floor_from_sample() {
    constexpr int kSampleRank = 6;  // rows of the sample that stand for a full front
    values_.clear();
    int64_t skipped = 0;
    for (const Leaf leaf : high_) {
      for (; skipped < leaf.end - leaf.begin; skipped += capacity_ / kSampleRank) {
        values_.push_back(min_dists_[leaf.begin + skipped]);
      }
      skipped -= leaf.end - leaf.begin;
    }
    return threshold_for(values_, kSampleRank);
  }

  void lay_out(const std::vector<Box>& boxes) {
    const int64_t parents =
        std::count_if(boxes.begin(), boxes.end(), [](Box box) { return box.children; });
    nodes_.resize(parents);
    corners_ = Buffer<Vec<T>>(parents * kFan / kWidth * 2 * rows_.dim);
    for (int64_t i = 0; i < parents * kFan / kWidth * 2 * rows_.dim; ++i) {
      corners_[i] = splat(i % 2 ? -kInfinity<T> : kInfinity<T>);
    }
    best_.assign(parents * kFan, kTaken<T>), reach_ = best_;
    int32_t node = 0, last_node = 0;
    for (const Box box : boxes) {
      for (int c = 0; c < box.children; ++c) {
        const Box child = boxes[box.child + c];
        const int32_t place = node * kFan + c;
        best_[place] = reach_[place] = kInfinity<T>;
        nodes_[node].child[c] = child.children ? ++last_node : ~leaves_.size();
        if (child.children) {
          nodes_[last_node].place = place;
        } else {
          leaves_.push_back({place, child.begin, child.end});
        }
      }
      if (box.children) nodes_[node++].children = box.children;
    }
  }

  void fill(const double* given) {
    const int64_t dim = rows_.dim;
    const double work = 4.0 * (dim + 2) * rows_.count / leaves_.size();
    call_.parallel_ranges(leaves_.size(), kFan, work, [&](int64_t begin, int64_t end) {
      std::for_each(leaves_.begin() + begin, leaves_.begin() + end, [&](Leaf leaf) {
        std::fill(&min_dists_[leaf.begin], &min_dists_[leaf.end], kInfinity<T>);
        for (int64_t slot = leaf.begin; given && slot < leaf.end; ++slot) {
          min_dists_[slot] = first_min_dist<T>(rows_.w, given, order_.row(slot));
        }
        if (given) meet(leaf, nullptr, 0);  // a leaf that no pick reaches is never met again
        bound(leaf.place, leaf.end - leaf.begin, [&](int64_t i, int64_t d, bool) {
          return load(order_.column(d) + leaf.vector_at(leaf.begin + i));
        });
      });
    });
    for (int64_t node = nodes_.size() - 1; node > 0; --node) {
      bound(nodes_[node].place, kFan, [&](int64_t i, int64_t d, bool is_high) {
        return corners(node * kFan + i)[2 * d + is_high];
      });
    }
  }

  // Sets the corners of a box from those of its `count` parts, which come a vector at a time.
  template <class Parts>
  void bound(int32_t place, int64_t count, Parts parts) const {
    T* corner = reinterpret_cast<T*>(corners(place)) + place % kWidth;
    for (int64_t d = 0; d < rows_.dim; ++d, corner += 2 * kWidth) {
      Vec<T> low = splat(kInfinity<T>), high = -low;
      for (int64_t i = 0; i < count; i += kWidth) {
        low = lesser(parts(i, d, false), low), high = greater(parts(i, d, true), high);
      }
      corner[0] = least_lane<T>(low), corner[kWidth] = greatest_lane<T>(high);
    }
  }

  // Brings every leaf up to date or below `floor`. Each child of the root is a task.
  void catch_up(T floor) {
    for (Task& task : tasks_) task.nodes.clear(), task.leaves.clear();
    Task& top = tasks_.back();
    open(0, floor, top), wake_leaves(top);
    const int threads = call_.threads_for((rows_.dim + 8.0) * last_refill_);
    // On one thread, a single task takes them all.
    const size_t tasks = threads > 1 ? top.nodes.size() : 1;
    call_.parallel_for(tasks, threads, [&](int64_t turn) {
      Task& task = tasks_[turn];
      for (size_t i = turn; i < top.nodes.size(); i += tasks) task.nodes.push_back(top.nodes[i]);
      for (size_t i = 0; i < task.nodes.size(); ++i) {
        Node& node = nodes_[task.nodes[i]];
        node.logged = pull(node.place, node.picks, node.logged);
        open(task.nodes[i], floor, task);
      }
      wake_leaves(task);
      std::for_each(task.nodes.rbegin(), task.nodes.rend(), [&](int32_t i) { close(i); });
    });
    close(0);
  }

  // Adds the children of node `i` that must catch up to `task`. All must, to empty a long log.
  void open(int32_t i, T floor, Task& task) {
    Node& node = nodes_[i];
    note_reached(i);
    unsigned due = node.logged > kLongestLog ? ~0u : 0;
    for (int first = 0; first < kFan; first += kWidth) {
      due |= lane_bits(load(&best_[i * kFan + first]) >= floor) << first;
    }
    for (due &= (1u << node.children) - 1; due; due &= due - 1) {
      const int32_t child = node.child[__builtin_ctz(due)];
      child < 0 ? task.leaves.push_back(&leaves_[~child]) : task.nodes.push_back(child);
    }
  }

  void close(int32_t i) {
    Node& node = nodes_[i];
    if (node.logged > kLongestLog) node.logged = node.noted = 0, std::fill_n(node.seen, kFan, 0);
    Vec<T> best = splat(kTaken<T>), reach = best;
    for (int64_t place = i * kFan; place < (i + 1) * kFan; place += kWidth) {
      best = greater(load(&best_[place]), best), reach = greater(load(&reach_[place]), reach);
    }
    if (i == 0) return;
    best_[node.place] = greatest_lane<T>(best), reach_[node.place] = greatest_lane<T>(reach);
  }

  void note_reached(int32_t i) {
    constexpr int kTogether = 4;
    Node& node = nodes_[i];
    const int64_t dim = rows_.dim, end = node.logged;
    int32_t* const reached = make_room(node.reached, end);
    for (int64_t p = std::exchange(node.noted, end); p < end; p += kTogether) {
      const T* z[kTogether];
      unsigned bits[kTogether] = {};
      for (int j = 0; j < kTogether; ++j) z[j] = pick(node.picks[std::min(p + j, end - 1)]);
      for (int first = 0; first < node.children; first += kWidth) {
        // Rounding is monotone, so each is at most the computed |Δz|² of any row in the box.
        Vec<T> chords2[kTogether] = {};
        const Vec<T>* corner = corners(i * kFan + first);
        for (int64_t d = 0; d < dim; ++d, corner += 2) {
          for (int j = 0; j < kTogether; ++j) {
            const Vec<T> nearest = lesser(greater(splat(z[j][d]), corner[0]), corner[1]);
            chords2[j] = add_square(chords2[j], nearest, z[j][d]);
          }
        }
        // No comparison with NaN skips a box.
        const Vec<T> reach = load(&reach_[i * kFan + first]);
        for (int j = 0; j < kTogether; ++j) {
          bits[j] |= lane_bits(~(chords2[j] * z[j][dim] > reach)) << first;
        }
      }
      std::copy_n(bits, kTogether, reached + p);
    }
    store(reached + end, Offsets{});
  }

  // Appends the picks that reach a box, and that it has not seen, to the first `count` of `picks`.
  HYPCORE_INLINE int32_t pull(int32_t place, std::vector<int32_t>& picks, int32_t count) {
    Node& parent = nodes_[place / kFan];
    const int32_t c = place % kFan, end = parent.logged, begin = std::exchange(parent.seen[c], end);
    int32_t* const target = make_room(picks, count + end - begin);
    const int32_t *logged = parent.picks.data(), *reached = parent.reached.data();
    for (int32_t p = begin; p < end; p += kLanes<int32_t>) {
      const unsigned hits = lane_bits((load(reached + p) & 1 << c) != 0);
      count += append_lanes(hits, load(logged + p), target + count);
    }
    return count;
  }

  void wake_leaves(Task& task) {
    int64_t evaluations = 0;
    for (size_t i = 0; i < task.leaves.size(); ++i) {
      if (i % 256 == 255) call_.poll();
      const Leaf& leaf = *task.leaves[i];
      const int32_t count = pull(leaf.place, task.picks, 0);
      if (count == 0) continue;
      std::fill_n(&task.picks[count], kTilePicks, task.picks[0]);  // a repeat changes no minimum
      meet(leaf, task.picks.data(), count);
      evaluations += int64_t(count) * (leaf.end - leaf.begin);
    }
    evaluations_ += evaluations;
  }

  HYPCORE_INLINE void meet(Leaf leaf, const int32_t* picks, int32_t count) {
    const int64_t dim = rows_.dim, stride = order_.stride();
    const T *const columns = order_.column(0), *const factors = order_.column(dim);
    T* const min_dists = min_dists_;
    Vec<T> best = splat(kTaken<T>), reach = best;
    for (int64_t first = leaf.begin; first < leaf.end; first += kTileVectors * kWidth) {
      int64_t slot[kTileVectors];
      Vec<T> least[kTileVectors];
      for (int b = 0; b < kTileVectors; ++b) {
        slot[b] = leaf.vector_at(first + b * kWidth), least[b] = splat(kInfinity<T>);
      }
      for (int32_t p = 0; p < count; p += kTilePicks) {
        const T* z[kTilePicks];
        for (int j = 0; j < kTilePicks; ++j) z[j] = pick(picks[p + j]);
        Vec<T> sums[kTileVectors * kTilePicks] = {};
        int64_t d = 0;
        do {
#pragma GCC unroll 16
          for (int j = 0; j < kTileVectors * kTilePicks; ++j) {
            sums[j] = add_square(sums[j], load(columns + d * stride + slot[j / kTilePicks]),
                                 z[j % kTilePicks][d]);
          }
        } while (++d < dim);
#pragma GCC unroll 16
        for (int j = 0; j < kTileVectors * kTilePicks; ++j) {
          least[j / kTilePicks] = lesser(sums[j] * z[j % kTilePicks][dim], least[j / kTilePicks]);
        }
      }
      for (int b = 0; b < kTileVectors; ++b) {
        const Vec<T> w = load(factors + slot[b]);
        least[b] = lesser(least[b] * w, load(min_dists + slot[b]));
        best = greater(least[b], best), reach = greater(least[b] / w, reach);
      }
      for (int b = 0; b < kTileVectors; ++b) store(min_dists + slot[b], least[b]);
    }
    constexpr T kUp = 1 + 4 * std::numeric_limits<T>::epsilon();  // so rounding skips no change
    best_[leaf.place] = greatest_lane<T>(best), reach_[leaf.place] = greatest_lane<T>(reach) * kUp;
  }

  // The slots of `high_` that are at or above `floor`.
  std::vector<int64_t> collect(T floor) {
    int32_t count = 0;
    for (const Leaf leaf : high_) {
      if (best_[leaf.place] < floor) continue;
      int32_t* const found = make_room(found_, count + leaf.end - leaf.begin);
      for (int32_t slot = leaf.begin; slot < leaf.end; slot += kWidth) {
        const unsigned own = (1u << std::min(leaf.end - slot, kWidth)) - 1;
        const unsigned hits = lane_bits(load(&min_dists_[slot]) >= floor) & own;
        count += append_lanes(hits, count_from(slot), found + count);
      }
    }
    return {found_.begin(), found_.begin() + count};
  }

  Call& call_;
  RowView<T> rows_;
  SpatialOrder<T> order_;
  T* const min_dists_;       // by slot
  std::vector<Node> nodes_;  // children come after their parent
  std::vector<Leaf> leaves_;
  Buffer<Vec<T>> corners_{0};
  std::vector<T> best_, reach_;  // upper bounds, by place
  std::vector<T> picks_;         // [picks, dim + 1], with the factor last
  std::array<Task, kFan + 1> tasks_;
  std::vector<Leaf> high_;  // the leaves that are still at the trial floor once they are awake
  std::vector<T> values_;
  std::vector<int32_t> found_;
  int64_t capacity_, pick_count_ = 0;
  int64_t rank_ = 64;
  std::atomic<int64_t> evaluations_{0};
  int64_t last_refill_ = 0;  // distances computed
};

}  // namespace hypcore
