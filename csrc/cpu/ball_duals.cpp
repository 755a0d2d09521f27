// Nearly the least ball around each cell of rows, as its dual weights α.
//
// `ball_duals` in torch_hypcore/ops/centers.py describes the method.
#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

constexpr int64_t kMostCached = 1 << 22;  // entries of S, for one cell

class Cell {
 public:
  Cell(RowView<double> rows, double* alpha)
      : rows_(rows), alpha_(alpha), panel_(rows.dim), pull_(rows.count), cache_(rows.count) {
    panel_.assign(rows);
  }

  void solve(Call& call, double tolerance, int64_t most_steps) {
    start();
    const int64_t count = rows_.count;
    std::vector<double> spare[2];
    for (int64_t step = 0; step < most_steps; ++step) {
      if (step % 64 == 63) call.poll();
      const int64_t far = std::max_element(pull_.begin(), pull_.end()) - pull_.begin();
      double value = 0;
      for (int64_t j = 0; j < count; ++j) value += alpha_[j] * pull_[j];
      if (!(pull_[far] > value * (1 + tolerance))) return;

      const double* to_far = column(far, spare[0]);
      int64_t giver = -1;
      double best = 0, moved = 0;
      for (int64_t j = 0; j < count; ++j) {
        const double lead = pull_[far] - pull_[j];
        if (!(alpha_[j] > 0 && lead > 0)) continue;
        const double amount = std::min(alpha_[j], lead / (2 * to_far[j]));
        const double gain = amount * (lead - amount * to_far[j]);
        if (gain > best) best = gain, giver = j, moved = amount;
      }
      if (giver < 0) return;
      const double* to_giver = column(giver, spare[1]);
      alpha_[far] += moved, alpha_[giver] -= moved;
      for (int64_t j = 0; j < count; ++j) pull_[j] += moved * (to_far[j] - to_giver[j]);
    }
  }

 private:
  // Brings α to a sum of 1, and finds Sα from the weighted mean and spread of the rows.
  void start() {
    double total = std::accumulate(alpha_, alpha_ + rows_.count, 0.0);
    if (!(total > 0)) total = alpha_[0] = 1;
    std::vector<double> mean(rows_.dim), chords2;
    double mass = 0, spread = 0;
    for (int64_t j = 0; j < rows_.count; ++j) {
      if (!((alpha_[j] /= total) > 0)) continue;
      mass += alpha_[j] * rows_.w[j];
      const double share = alpha_[j] * rows_.w[j] / mass;
      for (int64_t d = 0; d < rows_.dim; ++d) mean[d] += share * (rows_.row(j)[d] - mean[d]);
    }
    measure(mean.data(), 1, chords2);
    for (int64_t j = 0; j < rows_.count; ++j) spread += alpha_[j] * chords2[j];
    for (int64_t j = 0; j < rows_.count; ++j) pull_[j] = mass * chords2[j] + spread * rows_.w[j];
  }

  // s² from (z, w) to each row.
  void measure(const double* z, double w, std::vector<double>& result) const {
    result.resize(round_up(rows_.count, Panel<double>::kGroupRows));
    for (int64_t block = 0; block * kLanes<double> < rows_.count; block += Panel<double>::kGroup) {
      Vec<double> chords2[Panel<double>::kGroup];
      panel_.squared_chords(block, z, chords2);
      for (int b = 0; b < Panel<double>::kGroup; ++b) {
        store(&result[(block + b) * kLanes<double>], chords2[b] * panel_.factors(block + b) * w);
      }
    }
  }

  const double* column(int64_t row, std::vector<double>& spare) {
    if (!cache_[row].empty()) return cache_[row].data();
    std::vector<double>& target = (cached_ += rows_.count) <= kMostCached ? cache_[row] : spare;
    measure(rows_.row(row), rows_.w[row], target);
    return target.data();
  }

  RowView<double> rows_;
  double* alpha_;
  Panel<double> panel_;
  std::vector<double> pull_;
  std::vector<std::vector<double>> cache_;
  int64_t cached_ = 0;
};

}  // namespace

// `rows` is in double, with the cells laid end to end. `alpha` holds the start, and the result.
HYPCORE_EXPORT int hypcore_ball_duals(const Interpreter* python, int threads, const Rows* rows,
                                      int64_t cells, const int64_t* offsets, double tolerance,
                                      int64_t most_steps, double* alpha) {
  return Call::run(python, threads, [&](Call& call) {
    const auto view = view_as<double>(*rows);
    const double work_each = 32.0 * (view.dim + 8) * view.count / std::max<int64_t>(cells, 1);
    call.parallel_ranges(cells, 1, work_each, [&](int64_t begin, int64_t end) {
      for (int64_t cell = begin; cell < end; ++cell) {
        if (offsets[cell] == offsets[cell + 1]) continue;
        Cell(view.slice(offsets[cell], offsets[cell + 1]), alpha + offsets[cell])
            .solve(call, tolerance, most_steps);
      }
    });
  });
}

}  // namespace hypcore
