// The factor √c / (1 − c‖x‖²) of each ball row, without cancellation, in one pass.
#include <functional>

#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

constexpr int kDoubles = kLanes<double>;

// ‖x‖² as high + low. Adding to `offset`, a power of two above 1 / c, rounds each square to a
// fixed grid, where sums are exact in any order. What the rounding lost collects in `low`.
struct SquaredNorm {
  explicit SquaredNorm(double offset) : running(splat(offset)) {}

  HYPCORE_INLINE void add(Vec<double> x) {
    const Vec<double> next = fused(x, x, running);
    lost += fused(x, x, running - next);
    running = next;
  }

  Vec<double> running;
  Vec<double> lost{};
};

template <class T>
HYPCORE_INLINE Vec<double> widen(Vec<T, kDoubles> values) {
  return __builtin_convertvector(values, Vec<double>);
}

HYPCORE_INLINE void store_first(int count, double* target, Vec<double> values) {
  if (count == kDoubles) return store(target, values);
  for (int lane = 0; lane < count; ++lane) target[lane] = values[lane];
}

template <class T>
void compute_factors(RowView<T> x, int64_t begin, int64_t end, double c, double smallest_margin,
                     double* w, double* depth) {
  const double offset = std::exp2(std::logb(1 / c) + 1), root_c = std::sqrt(c);
  const int64_t whole = x.dim / kDoubles * kDoubles;
  Mask<double> in_tail;
  for (int lane = 0; lane < kDoubles; ++lane) in_tail[lane] = whole + lane < x.dim ? -1 : 0;

  const auto squared_norm = [&](int64_t i) {
    const T* row = x.row(i);
    SquaredNorm norm(offset);
    for (int64_t d = 0; d < whole; d += kDoubles) norm.add(widen<T>(load<T, kDoubles>(row + d)));
    if (whole < x.dim) {  // the load may reach into the next row
      const Vec<double> tail = widen<T>(load_before<T, kDoubles>(x.row(x.count), row + whole));
      norm.add(in_tail ? tail : Vec<double>{});
    }
    return norm;
  };

  // From the sums on, each lane holds a row.
  for (int64_t first = begin; first < end; first += kDoubles) {
    const int count = std::min<int64_t>(kDoubles, end - first);
    Vec<double> highs[kDoubles], lows[kDoubles];
    for (int lane = 0; lane < kDoubles; ++lane) {
      const SquaredNorm norm = squared_norm(first + std::min(lane, count - 1));
      highs[lane] = norm.running - offset, lows[lane] = norm.lost;
    }
    const Vec<double> high = reduce_each<double>(highs, std::plus());
    const Vec<double> low = reduce_each<double>(lows, std::plus());
    const Vec<double> margin = fused(splat(-c), low, fused(splat(-c), high, splat(1.0)));
    const Vec<double> inverse = 1 / margin;
    store_first(count, w + first, root_c * inverse);
    store_first(count, depth + first, c * (high + low) * inverse);
    const unsigned inside = c > 0 ? lane_bits(margin >= smallest_margin) : 0;
    for (unsigned bad = ~inside & ((1u << count) - 1); bad; bad &= bad - 1) {
      const int64_t i = first + __builtin_ctz(bad);
      const bool finite = std::all_of(x.row(i), x.row(i + 1), [](T v) { return std::isfinite(v); });
      w[i] = finite && c > 0 ? kOutside : NAN;
    }
  }
}

}  // namespace

HYPCORE_EXPORT int hypcore_abi_version() { return kAbiVersion; }

// The factors of `x` are not read. `depth` receives s² to the origin.
HYPCORE_EXPORT int hypcore_conformal_factors(const Interpreter* python, int threads, const Rows* x,
                                             double c, double smallest_margin, double* w,
                                             double* depth) {
  return Call::run(python, threads, [&](Call& call) {
    prefer_huge_pages(w, x->count), prefer_huge_pages(depth, x->count);
    with_view(*x, [&](auto rows) {
      call.parallel_ranges(rows.count, 64, 8.0 * rows.dim + 100, [&](int64_t begin, int64_t end) {
        compute_factors(rows, begin, end, c, smallest_margin, w, depth);
      });
    });
  });
}

}  // namespace hypcore
