// Each row's anchor of least cost, which is the distance less the anchor's discount.
#include "anchor_scan.cuh"

namespace hypcore {
namespace {

struct Cheapest {
  const float* discounts;
  float* costs;
  int64_t* labels;

  struct Best {
    float cost;
    int label;
  };

  __device__ static void merge(Best& best, Best later) {
    if (later.cost < best.cost || best.label < 0) best = later;
  }

  template <class T>
  __device__ Best among(Part<T>& part) const {
    const double w = part.tile.has_row() ? part.scan.rows.w[part.tile.row()] : 0;
    Best best = {float(kInfinity), part.own.first_or_none()};
    part.for_each_value(
        [&](int j, double value) { merge(best, {distance_of(value * w) - discounts[j], j}); },
        Nothing());
    return best;
  }

  __device__ void record(int64_t row, double, Best best) const {
    costs[row] = best.cost, labels[row] = best.label;
  }
};

}  // namespace

HYPCORE_EXPORT Failure hypcore_cheapest(const Queue* queue, const Rows* rows, const Rows* anchors,
                                        const Groups* groups, const float* discounts, float* costs,
                                        int64_t* labels, double* scratch) {
  static_assert(sizeof(Cheapest::Best) == 1 * sizeof *scratch);
  return run_search(*queue, *rows, *anchors, groups, Cheapest{discounts, costs, labels}, scratch);
}

}  // namespace hypcore
