// The anchor-distance update: each row's nearest anchor, and s to it.
#include "anchor_scan.cuh"

namespace hypcore {
namespace {

template <class S>
struct Match {
  S value;  // |Δz|² · w_anchor
  int label;
};

template <class S, class T>
__device__ Match<S> search(Part<T>& part) {
  Match<S> best = {S(kInfinity), part.own.first_or_none()};
  const auto offer = [&](int j, S chord2, S w) {
    if (chord2 * w < best.value) best = {chord2 * w, j};
  };
  part.template for_each_sum<S>(offer, Nothing());
  return best;
}

// |Δz|² from this thread's row to one anchor, in double precision. It is 0 without one.
template <class T>
__device__ double squared_chord(Part<T>& part, int label) {
  double sum = 0;
  part.tile.for_each_coordinate([&](int64_t d, double own) {
    if (label >= 0) sum = add_square(sum, own, coordinates<T>(part.scan.anchors, label)[d]);
  });
  return sum;
}

// With all factors in [2⁻⁴⁰, 2⁴⁰] and the least value in [2⁻⁶⁰, 2⁶⁰], every anchor that matters
// has |Δz|² in [2⁻¹⁰⁰, 2¹⁰⁰]. So nothing that decided the search left the range of a float.
__device__ bool stayed_in_range(float value, const double* w, Range anchors) {
  bool extreme = false;
  for (int64_t j = anchors.begin + threadIdx.x; j < anchors.end; j += kThreads) {
    extreme |= !(w[j] >= 0x1p-40 && w[j] <= 0x1p40);
  }
  return !__syncthreads_or(extreme) && value >= 0x1p-60f && value <= 0x1p60f;
}

struct Nearest {
  double slack, *s;
  int64_t* labels;

  struct Best {
    double chord2, w;
    int label;
  };

  __device__ static void merge(Best& best, Best later) {
    const bool is_nearer = later.chord2 * later.w < best.chord2 * best.w;
    if (is_nearer || best.label < 0) best = later;
  }

  __device__ static Best none() { return {kInfinity, 1, -1}; }

  template <class T>
  __device__ Best among(Part<T>& part) const {
    const double* w = part.scan.anchors.w;
    auto [value, label] = search<T>(part);
    double chord2 = squared_chord(part, label);
    if constexpr (sizeof(T) < sizeof(double)) {
      const bool in_doubt = !stayed_in_range(value, w, part.all) && chord2 != 0;
      if (__syncthreads_or(in_doubt)) {
        const int certain = search<double>(part).label;
        if (in_doubt) label = certain;
        chord2 = squared_chord(part, label);
      }
    }
    return label < 0 ? none() : Best{chord2, w[label], label};
  }

  __device__ void record(int64_t row, double w, Best best) const {
    labels[row] = best.label;
    s[row] = best.label < 0 ? kInfinity : upper_s(sqrt(best.chord2), sqrt(w * best.w), slack);
  }
};

// Rows times a run of the anchors, and the terms of the filter's bound (docs/proofs.md).
template <class T>
struct Products {
  const T* table;            // [rows, size]
  const T *norms, *factors;  // |z| and w of all anchors
  int first, size;
  T relative, absolute;
};

// A warp takes a row, and measures only the anchors whose lower bound on |Δz|² · w_anchor is not
// above the least upper bound. Rounding keeps that order, even where the bounds underflow.
template <class T>
__global__ void __launch_bounds__(kThreads, 4)
    settle(Rows rows, Rows anchors, Products<T> products, Nearest out) {
  constexpr int kEach = 32 / sizeof(T);  // entries that a lane loads at once
  const int64_t row = (int64_t(blockIdx.x) * kThreads + threadIdx.x) / kWarp;
  if (row >= rows.count) return;
  const int lane = threadIdx.x % kWarp, dim = int(rows.dim);
  const T *z = coordinates<T>(rows, row), *line = products.table + row * products.size;
  const double own_w = rows.w[row];
  Nearest::Best best = Nearest::none();
  const auto offer = [&](int label) {
    const T* anchor = coordinates<T>(anchors, label);
    const double w = anchors.w[label];
    double sum = 0;
#pragma unroll 4
    for (int d = lane; d < dim; d += kWarp) sum = add_square(sum, double(z[d]), anchor[d]);
    Nearest::merge(best, {warp_sum(sum), w, label});
  };
  if (products.first) offer(warp_sum(lane == 0 ? int(out.labels[row]) : 0));  // of earlier runs

  T norm2 = 0, bar = T(kInfinity);
  for (int from = 0; from < products.size; from += kEach * kWarp) {
    const auto place = [&](int i) { return from + i * kWarp + lane; };
    T values[kEach];  // products, and then lower bounds
#pragma unroll
    for (int i = 0; i < kEach; ++i) values[i] = place(i) < products.size ? line[place(i)] : 0;
    if (from == 0) {  // here, so that these loads overlap those
#pragma unroll 4
      for (int d = lane; d < dim; d += kWarp) norm2 += z[d] * z[d];
      norm2 = warp_sum(norm2);
    }
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      if (place(i) >= products.size) continue;
      const int j = products.first + place(i);
      const T w = products.factors[j], sum = norm2 + products.norms[j] * products.norms[j];
      const T chord2 = sum - 2 * values[i], error = products.relative * sum + products.absolute;
      const bool is_in_range = w > T(0x1p-60) && w < T(0x1p60) && sum < T(0x1p60);
      values[i] = is_in_range ? (chord2 - error) * w : -T(kInfinity);
      if (is_in_range) bar = fmin(bar, (chord2 + error) * w);
    }
    for (int apart = kWarp / 2; apart > 0; apart /= 2) {
      bar = fmin(bar, __shfl_xor_sync(~0u, bar, apart));
    }
    unsigned own_open = 0;
#pragma unroll
    for (int i = 0; i < kEach; ++i) own_open |= (place(i) < products.size && values[i] <= bar) << i;
#pragma unroll 1
    for (int i = 0; i < kEach; ++i) {
      for (unsigned open = __ballot_sync(~0u, own_open >> i & 1); open; open &= open - 1) {
        offer(products.first + from + i * kWarp + __ffs(open) - 1);
      }
    }
  }
  if (lane == 0) out.record(row, own_w, best);
}

}  // namespace

// The `parts` in the shape of a search's `scratch`.
HYPCORE_EXPORT int64_t hypcore_anchor_parts(int64_t rows, int64_t anchors, int64_t dim,
                                            int64_t groups, int64_t words) {
  return Scan::parts_for(rows, anchors, dim, groups, words);
}

// Takes up to 2³¹ − 1 anchors, of the same type and width as the rows.
HYPCORE_EXPORT Failure hypcore_nearest(const Queue* queue, const Rows* rows, const Rows* anchors,
                                       const Groups* groups, double slack, double* s,
                                       int64_t* labels, double* scratch) {
  static_assert(sizeof(Nearest::Best) == 3 * sizeof *scratch);
  return run_search(*queue, *rows, *anchors, groups, Nearest{slack, s, labels}, scratch);
}

// The same among the anchors up to `first` + `size`, from the `labels` among those up to `first`.
HYPCORE_EXPORT Failure hypcore_nearest_by_products(const Queue* queue, const Rows* rows,
                                                   const Rows* anchors, const void* table,
                                                   const void* norms, const void* factors,
                                                   int64_t first, int64_t size, double relative,
                                                   double absolute, double slack, double* s,
                                                   int64_t* labels) {
  Launcher launch(*queue);
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    const auto of = [](const void* values) { return static_cast<const T*>(values); };
    const Products<T> products = {of(table), of(norms),   of(factors), int(first),
                                  int(size), T(relative), T(absolute)};
    launch(settle<T>, {ceil_div(rows->count, kThreads / kWarp)}, *rows, *anchors, products,
           Nearest{slack, s, labels});
  };
  rows->is_double ? run(0.0) : run(0.0f);
  return launch.failure();
}

}  // namespace hypcore
