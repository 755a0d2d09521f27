// Each cluster's centroid on the hyperboloid, in double precision.
//
// torch_hypcore/ops/centers.py has the formulas.
#include "logarithm.h"
#include "products.h"

namespace hypcore {
namespace {

// A cluster's sums: of mass · (z − centre) for each coordinate, and then these.
enum Total { kWeight, kMass, kSquares, kCost, kTotals };

constexpr int64_t kBlock = 32;  // rows, which stay in the cache between their two passes
// The spread is the squares less the shift. If under this share is left, it is summed again.
constexpr double kLeastSpread = 0x1p-8;

template <class T>
struct Members {
  RowView<T> rows;
  const int64_t* labels;
  const double* weights;
  RowView<double> centers;
  bool damped;

  // Adds up to kBlock rows to `sums`, which are taken about `origins`.
  void add(int64_t begin, int64_t end, const double* origins, double* sums) const {
    const int64_t dim = rows.dim;
    int64_t index[kBlock], count = 0;
    double s2[kBlock + kLanes<double>] = {}, chords2[kBlock], damping[kBlock], distances[kBlock];
    for (int64_t i = begin; i < end; ++i) {
      index[count] = i, count += weights[i] != 0 && labels[i] >= 0 && labels[i] < centers.count;
    }
    for (int64_t j = 0; j < count; ++j) {
      const int64_t i = index[j], own = labels[i];
      const auto chord2_to = [&](const double* z) {
        return quick_squared_chord<double>(rows.row(i), z + own * dim, dim);
      };
      chords2[j] = chord2_to(origins);
      if (!damped) continue;
      s2[j] =
          (origins == centers.z ? chords2[j] : chord2_to(centers.z)) * rows.w[i] * centers.w[own];
    }
    for (int64_t j = 0; j < count; j += kLanes<double>) {
      const Vec<double> value = load(s2 + j),
                        sinh = 2 * square_root(value) * square_root(1 + value);
      const Vec<double> distance = log_one_plus<double, 11>(2 * value + sinh);
      store(distances + j, distance), store(damping + j, sinh > 0 ? distance / sinh : splat(1.0));
    }
    for (int64_t j = 0; j < count; ++j) {
      const int64_t i = index[j];
      const T* z = rows.row(i);
      const double *origin = origins + labels[i] * dim, weight = weights[i] * damping[j];
      const double mass = weight * rows.w[i];
      double* __restrict sum = sums + labels[i] * (dim + kTotals);
      for (int64_t d = 0; d < dim; ++d) sum[d] += mass * (z[d] - origin[d]);
      sum[dim + kWeight] += weight, sum[dim + kMass] += mass;
      sum[dim + kSquares] += mass * chords2[j];
      sum[dim + kCost] += weights[i] * distances[j] * distances[j];
    }
  }

  // Each of a few runs of the rows has sums of its own, so that threads change no bit.
  std::vector<double> sums(Call& call, const double* origins) const {
    const int64_t size = centers.count * (rows.dim + kTotals);
    const int64_t runs = std::clamp<int64_t>(rows.count / (8 * centers.count + 2048), 1, 16);
    std::vector<double> values(runs * size);
    call.parallel_for(runs, call.threads_for(rows.count * (16. * rows.dim + 64)), [&](int64_t run) {
      const int64_t end = rows.count * (run + 1) / runs;
      for (int64_t i = rows.count * run / runs; i < end; i += kBlock) {
        add(i, std::min(i + kBlock, end), origins, &values[run * size]);
      }
    });
    for (int64_t i = size; i < runs * size; i += size) {
      for (int64_t j = 0; j < size; ++j) values[j] += values[i + j];
    }
    return values;
  }
};

// Moves `mean` from the origin of `sum` to the mean by mass, and returns the spread about it.
double recenter(const double* sum, int64_t dim, double* mean) {
  double spread = sum[dim + kSquares];
  for (int64_t d = 0; d < dim && sum[dim + kMass] > 0; ++d) {
    const double shift = sum[d] / sum[dim + kMass];
    mean[d] += shift, spread -= shift * sum[d];
  }
  return spread;
}

}  // namespace

// `centers` is in double. `totals` [centres, 4] receives each one's factor, weight, value and cost.
HYPCORE_EXPORT int hypcore_centroids(const Interpreter* python, int threads, const Rows* rows,
                                     const int64_t* labels, const double* weights,
                                     const Rows* centers, double c, int64_t damped, double* z,
                                     double* totals) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*rows, [&](auto view) {
      const auto from = view_as<double>(*centers);
      const Members<typename decltype(view)::Scalar> members{view, labels, weights, from, !!damped};
      const int64_t dim = view.dim, width = dim + kTotals;
      std::copy(from.z, from.row(from.count), z);
      std::vector<double> sums, spreads(from.count);
      for (bool again = true, first = true; again; first = false) {
        sums = members.sums(call, first ? from.z : z), again = false;
        for (int64_t j = 0; j < from.count; ++j) {
          spreads[j] = recenter(&sums[j * width], dim, z + j * dim);
          again |= first && spreads[j] < kLeastSpread * sums[j * width + dim + kSquares];
        }
      }
      for (int64_t j = 0; j < from.count; ++j, totals += 4) {
        const double *sum = &sums[j * width + dim], weight = sum[kWeight];
        totals[0] = from.w[j], totals[1] = weight, totals[2] = 0, totals[3] = sum[kCost];
        if (!(weight > 0)) continue;
        const double mass = sum[kMass] / weight;
        const double value = 2 * mass * (std::max(spreads[j], 0.0) / weight);
        const double norm = std::sqrt(1 + 2 * value), excess = 2 * value / (1 + norm);
        const double lift = excess + 2 * mass / std::sqrt(c);
        for (int64_t d = 0; d < dim; ++d) z[j * dim + d] -= z[j * dim + d] * (excess / lift);
        totals[0] = std::sqrt(c) * lift / (2 * norm), totals[2] = value;
      }
    });
  });
}

}  // namespace hypcore
