// Which rows one given set of witnesses vouches for.
#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

constexpr int kWidth = kLanes<double>;
constexpr int kGroup = Panel<double>::kGroup;

template <class T>
class Test {
 public:
  Test(Call& call, const Witnesses& set, int64_t g)
      : set_(set), rows_(view_as<T>(set.rows)), cross_(2.0 / g) {
    room_.reserve(rows_.count * (rows_.count - 1) / 2);
    for (int64_t i = 0; i < rows_.count; ++i) {
      call.poll();
      double least = kInfinity<double>;
      for (int64_t j = 0; j < i; ++j) {
        room_.push_back(pair_room(squared_chord(rows_.row(i), rows_.row(j), rows_.dim), rows_.w[i],
                                  rows_.w[j], set.lambda_squared, set.slack));
        least = lesser(room_.back(), least);
      }
      least_room_.push_back(least);
      root_w_.push_back(std::sqrt(rows_.w[i]));
    }
  }

  void run(RowView<T> rows, bool* vouched) const {
    Panel<double> tile(rows.dim);
    std::vector<Vec<double>> reach(kGroup * rows_.count);
    for (int64_t begin = 0; begin < rows.count; begin += Panel<double>::kGroupRows) {
      const auto group = rows.slice(begin, std::min(rows.count, begin + Panel<double>::kGroupRows));
      tile.assign(group);
      Mask<double> passed[kGroup];
      run_tile(tile, reach.data(), passed);
      for (int64_t i = 0; i < group.count; ++i) vouched[begin + i] = passed[i / kWidth][i % kWidth];
    }
  }

 private:
  void run_tile(const Panel<double>& tile, Vec<double>* reach,
                Mask<double> (&passed)[kGroup]) const {
    Vec<double> root_w[kGroup], farthest[kGroup] = {};
    for (int b = 0; b < kGroup; ++b) {
      root_w[b] = square_root(tile.weights(b));
      passed[b] = root_w[b] > 0;
    }
    for (int64_t i = 0; i < rows_.count; ++i) {
      Vec<double> chords2[kGroup];
      tile.squared_chords(0, rows_.row(i), chords2);
      unsigned hopeful = 0;
      for (int b = 0; b < kGroup; ++b) {
        Vec<double>* earlier = reach + b * rows_.count;
        const Vec<double> a = upper_s(square_root(chords2[b]), root_w[b] * root_w_[i], set_.slack);
        // The rule grows with both distances, so the farthest earlier witness at the least
        // separation stands for all pairs with this one.
        if (lane_bits(passed[b] & ~compatible(a, farthest[b], cross_, least_room_[i]))) {
          Mask<double> all = passed[b] & (a < kInfinity<double>);
          const double* room = room_.data() + i * (i - 1) / 2;
          for (int64_t j = 0; j < i; ++j) all &= compatible(a, earlier[j], cross_, room[j]);
          passed[b] = all;
        }
        earlier[i] = a;
        farthest[b] = greater(a, farthest[b]);
        hopeful |= lane_bits(passed[b]);
      }
      if (!hopeful) return;
    }
  }

  const Witnesses& set_;
  RowView<T> rows_;
  double cross_;
  std::vector<double> room_;  // the lower triangle, row by row
  std::vector<double> least_room_, root_w_;
};

}  // namespace

HYPCORE_EXPORT int hypcore_test_witnesses(const Interpreter* python, int threads, const Rows* rows,
                                          const Witnesses* set, int64_t g, bool* vouched) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*rows, [&](auto view) {
      const Test<typename decltype(view)::Scalar> test(call, *set, g);
      const double work_each = set->rows.count * (2.0 * view.dim + set->rows.count + 32);
      call.parallel_ranges(
          view.count, Panel<double>::kGroupRows, work_each,
          [&](auto from, auto to) { test.run(view.slice(from, to), vouched + from); });
    });
  });
}

}  // namespace hypcore
