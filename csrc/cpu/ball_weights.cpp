// The weight √c / (1 − c‖x‖²) of each ball row, without cancellation, in one pass.
#include "panel.h"
#include "runtime.h"

namespace hypcore {
namespace {

constexpr int kWidth = kLanes<double>;

// ‖x‖² as high + low. Adding to `offset`, a power of two above 1 / c, rounds each square to a
// fixed grid, where sums are exact in any order. What the rounding lost collects in `low`.
struct SquaredNorm {
  explicit SquaredNorm(double offset) : offset(offset), running(splat(offset)) {}

  HYPCORE_INLINE void add(Vec<double> x) {
    const Vec<double> next = fused(x, x, running);
    lost += fused(x, x, running - next);
    running = next;
  }
  double high() const { return lane_sum<double>(running - offset); }
  double low() const { return lane_sum<double>(lost); }

  double offset;
  Vec<double> running;
  Vec<double> lost{};
};

template <class T>
HYPCORE_INLINE Vec<double> widen(const T* source) {
  return __builtin_convertvector((load<T, kWidth>(source)), Vec<double>);
}

template <class T>
void weigh(RowView<T> x, int64_t begin, int64_t end, double c, double smallest_gap, double* w,
           double* depth) {
  const double offset = std::exp2(std::logb(1 / c) + 1), root_c = std::sqrt(c);
  const int64_t whole = x.dim / kWidth * kWidth;
  Mask<double> in_tail;
  for (int lane = 0; lane < kWidth; ++lane) in_tail[lane] = whole + lane < x.dim ? -1 : 0;

  for (int64_t i = begin; i < end; ++i) {
    const T* row = x.row(i);
    SquaredNorm norm(offset);
    for (int64_t d = 0; d < whole; d += kWidth) norm.add(widen(row + d));
    if (i * x.dim + whole + kWidth <= x.count * x.dim) {
      norm.add(in_tail ? widen(row + whole) : Vec<double>{});  // reads into the next row
    } else {
      T tail[kWidth] = {};
      std::copy(row + whole, row + x.dim, tail);
      norm.add(widen(tail));
    }
    const double high = norm.high(), low = norm.low();
    const double gap = std::fma(-c, low, std::fma(-c, high, 1)), inverse = 1 / gap;
    w[i] = root_c * inverse;
    depth[i] = c * (high + low) * inverse;
    if (!(gap >= smallest_gap && c > 0)) {
      const bool finite = std::all_of(row, row + x.dim, [](T v) { return std::isfinite(v); });
      w[i] = finite && c > 0 ? kOutside : NAN;
    }
  }
}

}  // namespace

HYPCORE_EXPORT int hypcore_abi_version() { return kAbiVersion; }

// The weights of `x` are not read. `depth` receives s² to the origin.
HYPCORE_EXPORT int hypcore_ball_weights(const Interpreter* python, int threads, const Rows* x,
                                        double c, double smallest_gap, double* w, double* depth) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(*x, [&](auto rows) {
      call.parallel_ranges(rows.count, 64, 8.0 * rows.dim + 100, [&](int64_t begin, int64_t end) {
        weigh(rows, begin, end, c, smallest_gap, w, depth);
      });
    });
  });
}

}  // namespace hypcore
