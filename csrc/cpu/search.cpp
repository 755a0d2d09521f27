// Searches a `SearchTree`, in double precision.
//
// s² to a box is computed by the same steps as s² to a row, from operands that are no larger.
// Rounding keeps order, so that bound holds to the last bit and needs no margin.
#include "products.h"
#include "search_tree.h"

namespace hypcore {

struct Queries {
  Rows rows;
  const int64_t* offsets;  // [groups + 1]
  const int64_t* own;      // [rows], or null
  const int32_t* turns;    // [count], the queries to serve
  int64_t* evaluations;    // out [count], distances to rows and boxes, or null
  int64_t count;
  // With `by_products`, the queries are of this group, in which so many came before them.
  int64_t by_products, group, done;

  int64_t at(int64_t turn) const { return std::min<uint32_t>(turns[turn], rows.count - 1); }
};

namespace {

constexpr int kStep = kLanes<double>, kParts = kFan / kStep;
using Doubles = Vec<double>;

// A number for each of `kFan` rows or boxes.
struct Fan {
  Doubles parts[kParts];

  template <class Part>
  static HYPCORE_INLINE Fan of(Part part) {
    Fan fan;
#pragma GCC unroll 8
    for (int p = 0; p < kParts; ++p) fan.parts[p] = part(p);
    return fan;
  }

  double operator[](int lane) const { return parts[lane / kStep][lane % kStep]; }

  // A bit for each, among the first `count`.
  HYPCORE_INLINE unsigned at_most(double limit, int count) const {
    unsigned bits = 0;
    for (int p = 0; p < kParts; ++p) bits |= lane_bits(parts[p] <= limit) << p * kStep;
    return bits & ((1u << std::min(count, kFan)) - 1);
  }

  // The first of the least, among those that `bits` names.
  HYPCORE_INLINE int least(unsigned bits) const {
    int best = __builtin_ctz(bits);
    for (double value = (*this)[best]; bits &= bits - 1;) {
      const int lane = __builtin_ctz(bits);
      best = (*this)[lane] < value ? lane : best, value = lesser((*this)[lane], value);
    }
    return best;
  }
};

// Every s is rounded to a multiple of so many ulps, as `snapped` in geometry/precision.py is.
constexpr uint64_t kSnap = 1 << 12;

// `before` ulps up, down to such a multiple, and `after` ulps up again.
HYPCORE_INLINE double snapped(double s, uint64_t before = kSnap / 2, uint64_t after = 0) {
  uint64_t bits;
  std::memcpy(&bits, &s, sizeof s);
  bits = ((bits + before) & -kSnap) + after;
  std::memcpy(&s, &bits, sizeof s);
  return s;
}

struct Found {
  double cost, s;
  int32_t row;

  bool operator<(const Found& other) const {
    return (cost < other.cost) | ((cost == other.cost) & (row < other.row));
  }
};

// One copy of this code keeps the build short.
__attribute__((noinline)) void sort(std::vector<Found>& found) {
  std::sort(found.begin(), found.end());
}

__attribute__((noinline)) void replace_top(std::vector<Found>& heap, Found next) {
  std::pop_heap(heap.begin(), heap.end());
  heap.back() = next;
  std::push_heap(heap.begin(), heap.end());
}

// One query after another, on one thread.
template <class T>
class TreeSearch {
 public:
  TreeSearch(Call& call, const SearchTree& tree) : call_(call), tree_(tree), z_(tree.rows.dim) {}

  int64_t evaluations = 0;

  __attribute__((noinline)) void aim(const Rows& rows, int64_t query, int64_t group, int64_t own) {
    with_view(rows, [&](auto view) { std::copy_n(view.row(query), z_.size(), z_.begin()); });
    if (group != group_) found_.clear();
    w_ = rows.w[query], group_ = group, root_ = tree_.box(group), evaluations = 0;
    last_own_ = std::exchange(own_, own);
  }

  // A search for the k nearest begins, goes on by `walk` or `screen`, and ends with the best first.
  void begin(size_t k) { k_ = k, tree_.discounts ? start<true>() : start<false>(); }
  void walk() { tree_.discounts ? improve<true>(root_) : improve<false>(root_); }

  // For the slots from `first` to `end`. `lower` times `unit` bounds their |Δz|², in whole fans.
  template <bool Centered>
  void screen(int64_t first, int64_t end, const float* lower, double unit) {
    const RowView<T> rows = view_as<T>(tree_.rows);
    for (int64_t slot = first; slot < end; slot += kFan, lower += kFan) {
      const Fan chords = Fan::of([&](int p) { return load_as<double>(lower + p * kStep) * unit; });
      offer_open<Centered>(chords, slot, end, [&](int, int32_t row) {
        return quick_squared_chord<double>(rows.row(row), z_.data(), rows.dim);
      });
    }
  }

  const std::vector<Found>& nearest() {
    if (k_ > kMostSorted) sort(found_);
    return found_;
  }

  // Of the other rows with s² at most `limit`. It may stop once it has `enough`.
  int64_t count(double limit, int64_t enough) {
    int64_t total = -(root_.begin <= own_ && own_ < root_.end);  // which is at 0
    const auto takes_whole = [&](Box box) { return total += box.size(), true; };
    within(
        root_, limit, takes_whole,
        [&](int64_t, const Fan&, unsigned bits) { total += __builtin_popcount(bits); },
        [&] { return total >= enough; });
    return std::max<int64_t>(total, 0);
  }

  // Those rows, in no order.
  std::vector<Found>& rows(double limit) {
    found_.clear();
    within(
        root_, limit, nullptr,
        [&](int64_t slot, const Fan& s2, unsigned bits) {
          for (; bits; bits &= bits - 1) {
            const int lane = __builtin_ctz(bits), row = tree_.row(slot + lane);
            const double s = snapped(std::sqrt(s2[lane]));
            if (row != own_) found_.push_back({s, s, row});
          }
        },
        [] { return false; });
    return found_;
  }

 private:
  static constexpr size_t kMostSorted = 32;
  static constexpr double kLeastLimit = 1e-290;  // so that no underflow decides

  // |Δz|² to the rows of a leaf, from `slot` on.
  HYPCORE_INLINE Fan to_rows(Box leaf, int64_t slot) {
    const T* z = static_cast<const T*>(tree_.coordinates) + leaf.begin * z_.size();
    z += slot - leaf.begin;
    Fan sums{};
    for (const double own : z_) {
      sums = Fan::of(
          [&](int p) { return add_square(sums.parts[p], load_as<double>(z + p * kStep), own); });
      z += leaf.size();
    }
    evaluations += kFan;
    return sums;
  }

  // |Δz|² to the nearest or the farthest point of each child.
  template <bool Farthest>
  HYPCORE_INLINE Fan to_children(Box box) {
    const T* corners = static_cast<const T*>(tree_.corners) + 2 * z_.size() * box.child;
    Fan sums{};
    for (const double own : z_) {
      sums = Fan::of([&](int p) {
        const Doubles low = load_as<double>(corners + p * kStep);
        const Doubles high = load_as<double>(corners + box.children + p * kStep);
        if (Farthest) return add_square(sums.parts[p], greater(high - own, own - low), 0.0);
        return add_square(sums.parts[p], lesser(greater(splat(own), low), high), own);
      });
      corners += 2 * box.children;
    }
    evaluations += 2 * kFan;
    if (++opened_ % 256 == 0) call_.poll();
    return sums;
  }

  HYPCORE_INLINE Fan weighted(const Fan& chords, const double* w) const {
    return Fan::of([&](int p) { return chords.parts[p] * (w_ * load(w + p * kStep)); });
  }

  // What `limit_` is compared with: s², or with discounts exp(d − discount). For a = s²·u, that
  // is u + 2a + 2√(a² + au), which rises with u and with v. A row's discount grows about as
  // log w does, so v varies little within a box, where w and u each vary much.
  template <bool Centered>
  HYPCORE_INLINE Fan bounds(const Fan& chords, const double* terms, int64_t stride) const {
    if (!Centered) return weighted(chords, terms);
    const Fan scaled = weighted(chords, terms + kV * stride);
    return Fan::of([&](int p) {
      const Doubles a = scaled.parts[p], u = load(terms + kU * stride + p * kStep);
      return u + 2 * (a + square_root(lesser(a * (a + u), splat(1e300))));
    });
  }

  template <bool Centered>
  HYPCORE_INLINE Found rank(double chord2, double w, const double* discount, int32_t row) const {
    const double s = snapped(std::sqrt(chord2 * (w_ * w)));
    return {Centered ? 2 * std::asinh(s) - *discount : s, s, row};
  }

  // Any k rows bound the worst cost, and those of the last query are likely to be near. The margin
  // covers another order of adding.
  template <bool Centered>
  void start() {
    const RowView<T> rows = view_as<T>(tree_.rows);
    double cost = found_.size() == k_ ? -kInfinity<double> : kInfinity<double>;
    for (const Found& found : found_) {
      const int64_t row = found.row == own_ ? last_own_ : found.row;
      if (row < root_.begin || row >= root_.end) {
        cost = kInfinity<double>;
        break;
      }
      const double chord2 = squared_chord(rows.row(row), z_.data(), rows.dim) * (1 + 0x1p-20);
      const double* discount = Centered ? tree_.discounts + row : nullptr;
      cost = greater(rank<Centered>(chord2 + 0x1p-1022, rows.w[row], discount, 0).cost, cost);
    }
    found_.clear(), set_worst<Centered>({cost, 0, INT32_MAX});
  }

  // Offers the rows of a fan that `chords`, their |Δz|² or less, leave open.
  template <bool Centered, class Measure>
  HYPCORE_INLINE void offer_open(const Fan& chords, int64_t slot, int64_t end, Measure measure) {
    const Fan lower = bounds<Centered>(chords, tree_.row_terms + slot, tree_.rows.count + kFan);
    for (unsigned bits = lower.at_most(limit_, end - slot); bits;) {
      const int lane = __builtin_ctz(bits), row = tree_.row(slot + lane);
      if (row != own_) {
        const double* discount = Centered ? tree_.discounts + row : nullptr;
        offer<Centered>(
            rank<Centered>(measure(lane, row), tree_.row_terms[slot + lane], discount, row));
      }
      bits &= (bits - 1) & lower.at_most(limit_, kFan);
    }
  }

  // Depth first, and the nearest child first.
  template <bool Centered>
  __attribute__((noinline)) void improve(Box box) {
    for (int64_t slot = box.begin; box.children == 0 && slot < box.end; slot += kFan) {
      const Fan chords = to_rows(box, slot);
      offer_open<Centered>(chords, slot, box.end, [&](int lane, int32_t) { return chords[lane]; });
    }
    if (box.children == 0 || depth_ > kMostLevels) return;
    const Fan chords = to_children<false>(box);
    const Fan lower = bounds<Centered>(chords, tree_.box_terms + box.child, tree_.count + kFan);
    for (unsigned bits = ~0u; (bits &= lower.at_most(limit_, box.children));) {
      const int lane = lower.least(bits), i = box.child + lane;
      const Box child = tree_.box(i);
      bits ^= 1u << lane;
      // A box that can at best tie needs a lower index. This is what makes copies cheap.
      if (lower[lane] + kLeastLimit >= limit_ * (1 - 0x1p-30)) {
        const double* discount = Centered ? tree_.most_discount() + i : nullptr;
        if (worst_ < rank<Centered>(chords[lane], tree_.box_terms[i], discount, child.least_row))
          continue;
      }
      ++depth_, improve<Centered>(child), --depth_;
    }
  }

  // A short list is kept sorted. A long one becomes a heap once it is full.
  template <bool Centered>
  HYPCORE_INLINE void offer(Found next) {
    if (!(next < worst_)) return;
    const bool was_full = found_.size() == k_;
    if (!was_full) found_.push_back(next);
    if (k_ <= kMostSorted) {
      Found* place = &found_.back();
      for (; place > found_.data() && next < place[-1]; --place) *place = place[-1];
      *place = next;
    } else if (found_.size() == k_) {
      was_full ? replace_top(found_, next) : std::make_heap(found_.begin(), found_.end());
    }
    if (found_.size() == k_) set_worst<Centered>(k_ <= kMostSorted ? found_.back() : found_[0]);
  }

  template <bool Centered>
  HYPCORE_INLINE void set_worst(Found found) {
    // The margins cover the snapping of s, and the rounding of costs and logarithms up to 2,000.
    const double worst = (worst_ = found).cost;
    limit_ = kLeastLimit + (Centered ? std::exp(worst + 0x1p-37) : worst * worst * (1 + 0x1p-39));
  }

  // Calls take(slot, s², bits) for the rows within `limit`, or take_whole(box) if there is one.
  template <class Whole, class Take, class Done>
  __attribute__((noinline)) void within(Box box, double limit, Whole take_whole, Take take,
                                        Done is_done) {
    for (int64_t slot = box.begin; box.children == 0 && slot < box.end; slot += kFan) {
      const Fan s2 = weighted(to_rows(box, slot), tree_.row_terms + slot);
      take(slot, s2, s2.at_most(limit, box.end - slot));
    }
    if (box.children == 0 || depth_ > kMostLevels) return;
    const Fan lower = weighted(to_children<false>(box), tree_.box_terms + box.child);
    unsigned bits = lower.at_most(limit, box.children);
    if constexpr (!std::is_null_pointer_v<Whole>) {
      if (!bits) return;
      const Fan upper = weighted(to_children<true>(box), tree_.most_w() + box.child);
      for (unsigned whole = bits & upper.at_most(limit, kFan); whole; whole &= whole - 1) {
        take_whole(tree_.box(box.child + __builtin_ctz(whole))), bits ^= whole & -whole;
      }
    }
    for (; bits && !is_done(); bits &= bits - 1) {
      const Box child = tree_.box(box.child + __builtin_ctz(bits));
      ++depth_, within(child, limit, take_whole, take, is_done), --depth_;
    }
  }

  Call& call_;
  const SearchTree tree_;
  std::vector<double> z_;
  double w_ = 0, limit_ = 0;
  Box root_{};
  int64_t group_ = -1, own_ = -1, last_own_ = -1, depth_ = 0, opened_ = 0;
  size_t k_ = 0;
  Found worst_{};
  std::vector<Found> found_;
};

template <class Body>
__attribute__((noinline)) void with_search(Call& call, const SearchTree& tree, Body body) {
  with_view(tree.rows, [&](auto view) {
    TreeSearch<typename decltype(view)::Scalar> search(call, tree);
    body(search);
  });
}

// Calls body(search, query), with the search aimed at that query.
template <class Body>
void for_each_query(Call& call, const SearchTree& tree, const Queries& queries, Body body) {
  call.parallel_ranges(queries.count, 1, 256.0 * (tree.rows.dim + 16), [&](auto begin, auto end) {
    with_search(call, tree, [&](auto& search) {
      for (int64_t turn = begin; turn < end; ++turn) {
        const int64_t query = queries.at(turn);
        const int64_t* ends = queries.offsets + 1;
        const int64_t group = std::upper_bound(ends, ends + tree.groups, query) - ends;
        search.aim(queries.rows, query, group, queries.own ? queries.own[query] : -1);
        body(search, query);
        if (queries.evaluations) queries.evaluations[turn] = search.evaluations;
      }
    });
  });
}

void write(const std::vector<Found>& found, int64_t room, int64_t* indices, double* s) {
  for (int64_t i = 0; i < std::min<int64_t>(found.size(), room); ++i) {
    indices[i] = found[i].row, s[i] = found[i].s;
  }
}

// The k nearest for queries of one group, by products with all its rows. Both are of one type, and
// have at most 65,536 columns.
template <class T>
void nearest_by_products(Call& call, const SearchTree& tree, const Queries& queries, int64_t k,
                         int64_t* indices, double* s) {
  constexpr int kTile = 2 * Products<T>::kTile, kRun = 4 * kFan, kNear = 4;
  const Box root = tree.box(queries.group);
  if (root.size() == 0) return;
  const RowView<T> rows = view_as<T>(tree.rows), asking = view_as<T>(queries.rows);
  Products<T> products(rows.slice(root.begin, root.end));
  products.assign(rows, root.size(), [&](int64_t slot) { return tree.row(root.begin + slot); });
  // A row that comes after k + 1 copies of it cannot win.
  const int64_t runs = ceil_div(root.size(), kRun);
  std::vector<bool> is_needed(runs);
  for (int64_t slot = 0, copies = 0, last = 0; slot < root.size(); ++slot) {
    const int64_t row = tree.row(root.begin + slot), before = std::exchange(last, row);
    const bool is_copy = slot > 0 && row > before && rows.w[row] == rows.w[before] &&
                         (!tree.discounts || tree.discounts[row] == tree.discounts[before]) &&
                         std::equal(rows.row(row), rows.row(row + 1), rows.row(before));
    if ((copies = is_copy ? copies + 1 : 0) <= k) is_needed[slot / kRun] = true;
  }
  // Runs go by the golden ratio. In the tree's order, each might be nearer than the one before.
  const int64_t others = std::max<int64_t>(1, runs - kNear);
  int64_t stride = others * 0.618 + 1;
  while (std::gcd(stride, others) != 1) ++stride;
  const double work = (rows.dim + 16.0) * root.size();
  call.parallel_ranges(queries.count, kTile, work, [&](int64_t begin, int64_t end) {
    std::vector<TreeSearch<T>> searches(kTile, TreeSearch<T>(call, tree));
    for (ProductTile tile; begin < end; begin += kTile) {
      const auto query = [&](int64_t i) { return queries.at(begin + i); };
      products.center(asking, std::min<int64_t>(kTile, end - begin), query, tile);
      for (int64_t i = 0; i < tile.count; ++i) {
        searches[i].aim(queries.rows, query(i), queries.group,
                        queries.own ? queries.own[query(i)] : -1);
        searches[i].begin(k);
      }
      float lower[kTile][kRun] = {};
      // Rows that ask for their own neighbours meet the runs about their own slots first.
      const int64_t home = (queries.done + begin) / kRun + runs - 1;
      for (int64_t step = 0; step < runs; ++step) {
        const int64_t run = (home + (step < kNear ? step : kNear + step * stride % others)) % runs;
        if (!is_needed[run]) continue;
        const int64_t first = run * kRun;
        const int64_t last = std::min<int64_t>(first + kRun, root.size());
        products.scan(call, tile, first / kLanes<float>, ceil_div(last, kLanes<float>),
                      [&](int64_t i, int64_t block, Estimate estimate) {
                        store(&lower[i][block * kLanes<float> - first], estimate.lower());
                      });
        for (int64_t i = 0; i < tile.count; ++i) {
          const auto screen = tree.discounts ? &TreeSearch<T>::template screen<true>
                                             : &TreeSearch<T>::template screen<false>;
          (searches[i].*screen)(root.begin + first, root.begin + last, lower[i], products.unit());
        }
      }
      for (int64_t i = 0; i < tile.count; ++i) {
        write(searches[i].nearest(), k, indices + query(i) * k, s + query(i) * k);
      }
    }
  });
}

// The largest s² whose root snaps to at most `s`.
double limit_for(double s) {
  s = snapped(lesser(s, 1e300), 0, kSnap / 2 - 1);
  double limit = s * s * (1 + 0x1p-50);
  while (limit > 0 && std::sqrt(limit) > s) limit = std::nextafter(limit, 0.0);
  return limit;
}

}  // namespace

// The results come filled with their padding. k is positive.
HYPCORE_EXPORT int hypcore_k_nearest(const Interpreter* python, int threads, const SearchTree* tree,
                                     const Queries* queries, int64_t k, int64_t* indices,
                                     double* s) {
  return Call::run(python, threads, [&](Call& call) {
    if (queries->by_products) {
      const auto run =
          tree->rows.is_double ? nearest_by_products<double> : nearest_by_products<float>;
      return run(call, *tree, *queries, k, indices, s);
    }
    for_each_query(call, *tree, *queries, [&](auto& search, int64_t query) {
      search.begin(k), search.walk();
      write(search.nearest(), k, indices + query * k, s + query * k);
    });
  });
}

// A count may stop at `enough`, and all do once their total is over `most`.
HYPCORE_EXPORT int hypcore_count_within(const Interpreter* python, int threads,
                                        const SearchTree* tree, const Queries* queries, double s,
                                        int64_t enough, int64_t most, int64_t* counts) {
  return Call::run(python, threads, [&](Call& call) {
    const double limit = limit_for(s);
    std::atomic<int64_t> total{0};
    for_each_query(call, *tree, *queries, [&](auto& search, int64_t query) {
      if (total <= most) total += counts[query] = search.count(limit, enough);
    });
  });
}

// Each query has the room between two of `starts`. `counts` gets how much it would need.
HYPCORE_EXPORT int hypcore_rows_within(const Interpreter* python, int threads,
                                       const SearchTree* tree, const Queries* queries, double s,
                                       const int64_t* starts, int64_t* counts, int64_t* indices,
                                       double* found_s) {
  return Call::run(python, threads, [&](Call& call) {
    const double limit = limit_for(s);
    for_each_query(call, *tree, *queries, [&](auto& search, int64_t query) {
      const int64_t start = starts[query], room = starts[query + 1] - start;
      if (room == 0) return;
      std::vector<Found>& found = search.rows(limit);
      sort(found);
      write(found, room, indices + start, found_s + start), counts[query] = found.size();
    });
  });
}

// Goes on through each group's `order`, from `begins` to `ends`. A row that is kept
// offers itself to those within `s` whose turn is still to come, so rows that are dropped cost no
// search. Nor do those whose `counts` hold only themselves. Representatives begin at −1.
HYPCORE_EXPORT int hypcore_net(const Interpreter* python, int threads, const SearchTree* tree,
                               const int64_t* order, const int64_t* begins, const int64_t* ends,
                               double s, const int64_t* counts, bool* is_done,
                               int64_t* representatives, double* found_s) {
  return Call::run(python, threads, [&](Call& call) {
    const double limit = limit_for(s), work = 256.0 * (tree->rows.dim + 16) * tree->rows.count;
    call.parallel_ranges(tree->groups, 1, work / tree->groups, [&](int64_t first, int64_t end) {
      with_search(call, *tree, [&](auto& search) {
        for (int64_t group = first; group < end; ++group) {
          for (int64_t turn = begins[group]; turn < ends[group]; ++turn) {
            const int64_t row = order[turn];
            is_done[row] = true;
            if (representatives[row] >= 0) continue;
            representatives[row] = row, found_s[row] = 0;
            if (counts[row] < 2) continue;
            search.aim(tree->rows, row, group, row);
            for (const auto [cost, s, other] : search.rows(limit)) {
              const Found held{found_s[other], 0, int32_t(representatives[other])};
              if (is_done[other] || (held.row >= 0 && held < Found{s, s, int32_t(row)})) continue;
              representatives[other] = row, found_s[other] = s;
            }
          }
        }
      });
    });
  });
}

}  // namespace hypcore
