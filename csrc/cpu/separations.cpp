// The least s between two rows of each set, in double precision and with `slack` taken off |Δz|.
#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

template <class T>
double separation(Call& call, RowView<T> rows, double slack, Panel<double>& tile) {
  constexpr int kGroup = Panel<double>::kGroup, kRows = Panel<double>::kGroupRows;
  Vec<double> least = splat(kInfinity<double>);
  for (int64_t begin = 0; begin < rows.count; begin += kRows) {
    call.poll();
    const int64_t end = std::min(rows.count, begin + kRows);
    tile.assign(rows.slice(begin, end));
    Vec<double> root_w[kGroup], places[kGroup] = {};  // an idle lane comes before all rows
    for (int b = 0; b < kGroup; ++b) root_w[b] = square_root(tile.factors(b));
    for (int i = 0; i < kRows; ++i)
      places[i / kLanes<double>][i % kLanes<double>] = begin + i < end ? begin + i : -1;
    for (int64_t i = 0; i + 1 < end; ++i) {
      Vec<double> chords2[kGroup];
      tile.squared_chords(0, rows.row(i), chords2);
      for (int b = 0; b < kGroup; ++b) {
        const Vec<double> s = (square_root(chords2[b]) - slack) * std::sqrt(rows.w[i]) * root_w[b];
        const Vec<double> sound = ((s > 0) & (s < kInfinity<double>)) ? s : Vec<double>{};
        least = places[b] > double(i) ? lesser(sound, least) : least;
      }
    }
  }
  return least_lane<double>(least);
}

}  // namespace

// The sets have `length` rows each. An s that overflows counts as 0.
HYPCORE_EXPORT int hypcore_separations(const Interpreter* python, int threads, const Rows* rows,
                                       int64_t sets, int64_t length, double slack, double* least) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*rows, [&](auto view) {
      const double work_each = length * (length + 16.0) * (view.dim + 8);
      call.parallel_ranges(sets, 1, work_each, [&](int64_t begin, int64_t end) {
        Panel<double> tile(view.dim);
        for (int64_t set = begin; set < end; ++set)
          least[set] = separation(call, view.slice(set * length, (set + 1) * length), slack, tile);
      });
    });
  });
}

}  // namespace hypcore
