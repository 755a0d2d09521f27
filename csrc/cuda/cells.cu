// Sums over the rows of each cell, in a fixed order, and the centres that follow from them.
//
// The rows come sorted by label. In a *pass*, each warp adds up one *run* of them, with a *slot*
// for each cell that it meets. Then each cell's slots are added, and a warp updates the cell.
// Passes go on while any cell is open. torch_hypcore/ops/centers.py has the formulas.
#include <cooperative_groups.h>

#include "runtime.cuh"

namespace hypcore {
namespace cells {
namespace {

constexpr int kWarps = kThreads / kWarp, kMostRuns = 2048;
constexpr int kTotals = 4;       // the sums that follow those of mass · (z − origin)
constexpr int kStateWords = 12;  // of scratch, for each cell

struct Terms {
  double mass, totals[kTotals];
};

struct Measures {
  double chord2, other;
};

struct Cell {
  int64_t begin, end;  // among the sorted rows
  bool is_open;
};

__device__ int lane() { return threadIdx.x % kWarp; }

// The sum of term(d) over all columns. A lane always gets the same ones.
template <class Term>
__device__ double column_sum(int dim, Term term) {
  double sum = 0;
  for (int d = lane(); d < dim; d += kWarp) sum += term(d);
  return warp_sum(sum);
}

struct Members {
  Rows rows;
  const int* labels;  // ascending
  const int64_t* order;
  const double* weights;
  int64_t cells;
  double* scratch;

  HYPCORE_INLINE int64_t run_length() const { return kWarp * (rows.count / kWarp / kMostRuns + 1); }
  HYPCORE_INLINE int64_t runs() const { return rows.count / run_length() + 1; }
  HYPCORE_INLINE int64_t width() const { return rows.dim + kTotals; }
  HYPCORE_INLINE int64_t scratch_words() const {
    return kThreads + cells * kStateWords + (runs() + cells) * width();
  }
  // Runs and cells both ascend along the rows, so their sum is unique.
  __device__ double* slot(int64_t run, int64_t cell) const {
    return scratch + kThreads + cells * kStateWords + (run + cell) * width();
  }
  __device__ int64_t first_of(int64_t cell) const {
    int64_t low = 0;
    for (int64_t high = rows.count; low < high;) {
      const int64_t middle = (low + high) / 2;
      labels[middle] < cell ? low = middle + 1 : high = middle;
    }
    return low;
  }
};

// The block's warps add up their runs, from `first_run` on, 32 rows at a time. The second reading
// of those rows finds them in a cache.
template <class T, class Problem, class State>
__device__ void add_runs(const Members& members, const Problem& problem, const State* states,
                         int64_t first_run) {
  __shared__ const T* rows[kThreads];
  __shared__ int labels[kThreads];  // −1 for a row to pass over
  __shared__ Terms terms[kThreads];
  const int me = threadIdx.x, warp = me - lane(), dim = int(members.rows.dim);
  const int team = dim > 16 ? 8 : 1;  // the lanes that share a row
  const int64_t run = first_run + me / kWarp, length = members.run_length();
  int last_label = -1;
  for (int64_t done = 0; done < length; done += kWarp) {
    const int64_t place = run * length + done + lane();
    int label = place < members.rows.count ? members.labels[place] : -1;
    if (label < 0 || label >= members.cells || !states[label].is_open) label = -1;
    const int64_t row = label < 0 ? 0 : members.order[place];
    __syncthreads();
    rows[me] = static_cast<const T*>(members.rows.z) + row * dim, labels[me] = label;
    __syncthreads();
    Measures own = {};
    for (int j = me - me % team; j < me - me % team + team; ++j) {
      Measures sum = {};
      const int64_t first = int64_t(labels[j]) * dim;
      const int end = labels[j] < 0 ? 0 : dim;
#pragma unroll 8
      for (int d = me % team; d < end; d += team) problem.measure(sum, rows[j][d], first + d);
      sum = {warp_sum(sum.chord2, team), warp_sum(sum.other, team)};
      if (j == me) own = sum;
    }
    const double weight = label < 0 ? 0 : members.weights[row];
    terms[me] = {};
    if (weight != 0) terms[me] = problem.terms(states[label], weight, members.rows, row, own);
    __syncthreads();
    for (int begin = warp, end = warp; begin < warp + kWarp; begin = end) {
      const int cell = labels[begin];
      while (end < warp + kWarp && labels[end] == cell) ++end;
      for (int d = lane(); cell >= 0 && d < dim + kTotals; d += kWarp) {
        double* slot = members.slot(run, cell) + d;
        double sum = cell == last_label ? *slot : 0;
        if (d < dim) {
          const double origin = problem.origins[int64_t(cell) * dim + d];
#pragma unroll 8
          for (int j = begin; j < end; ++j) sum += terms[j].mass * (rows[j][d] - origin);
        } else {
          for (int j = begin; j < end; ++j) sum += terms[j].totals[d - dim];
        }
        *slot = sum;
      }
      last_label = cell;
    }
  }
}

// Leaves each cell's sums in its first slot.
template <class State>
__device__ void add_slots(const Members& members, const State* states) {
  const int64_t width = members.width(), length = members.run_length();
  for (int64_t i = blockIdx.x * kThreads + threadIdx.x; i < members.cells * width;
       i += gridDim.x * kThreads) {
    const Cell& cell = states[i / width];
    if (!cell.is_open) continue;
    const int64_t first = cell.begin / length;
    const int slots = cell.begin < cell.end ? int((cell.end - 1) / length - first + 1) : 0;
    double sum = 0, *column = members.slot(first, i / width) + i % width;
#pragma unroll 16
    for (int j = 0; j < slots; ++j) sum += column[j * width];
    *column = sum;
  }
}

// A warp calls change(cell, state) for each cell. Returns whether any in the grid is then open.
template <class State, class Change>
__device__ bool change_cells(const Members& members, State* states, Change change) {
  bool any = false;
  for (int64_t first = blockIdx.x * kWarps; first < members.cells; first += gridDim.x * kWarps) {
    const int64_t cell = first + threadIdx.x / kWarp;
    State state = {};
    if (cell < members.cells) change(cell, state);
    any |= __syncthreads_or(state.is_open);  // and all lanes have read the old state
    if (cell < members.cells && lane() == 0) states[cell] = state;
  }
  if (threadIdx.x == 0) members.scratch[blockIdx.x] = any;
  cooperative_groups::this_grid().sync();
  return __syncthreads_or(threadIdx.x < gridDim.x && members.scratch[threadIdx.x] != 0);
}

template <class T, class Problem>
__global__ void HYPCORE_BOUNDS solve(Members members, Problem problem) {
  using State = typename Problem::State;
  static_assert(sizeof(State) <= kStateWords * sizeof(double));
  State* states = reinterpret_cast<State*>(members.scratch + kThreads);
  const int dim = int(members.rows.dim);
  bool any = change_cells(members, states, [&](int64_t cell, State& state) {
    const int64_t edge = members.first_of(cell + lane() % 2), other = __shfl_xor_sync(~0u, edge, 1);
    state.begin = lesser(edge, other), state.end = edge + other - state.begin, state.is_open = true;
    problem.start(cell, state, dim);
  });
  while (any) {
    for (int64_t run = blockIdx.x * kWarps; run < members.runs(); run += gridDim.x * kWarps) {
      add_runs<T>(members, problem, states, run);
    }
    cooperative_groups::this_grid().sync();
    add_slots(members, states);
    cooperative_groups::this_grid().sync();
    any = change_cells(members, states, [&](int64_t cell, State& state) {
      state = states[cell];
      const double* sums = members.slot(state.begin / members.run_length(), cell);
      if (state.is_open) problem.update(cell, state, dim, sums);
    });
  }
}

// Of the weights alone.
struct Sums {
  using State = Cell;
  double *origins, *totals;

  __device__ void start(int64_t, State&, int) const {}
  __device__ void measure(Measures&, double, int64_t) const {}
  __device__ Terms terms(const State&, double weight, const Rows&, int64_t, Measures) const {
    return {0, {weight}};
  }
  __device__ void update(int64_t cell, State& state, int, const double* sums) const {
    if (lane() == 0) totals[cell] = sums[0];
    state.is_open = false;
  }
};

struct Distance {
  double d, sinh, damping;  // which is d / sinh d

  __device__ explicit Distance(double s2) {
    sinh = 2 * sqrt(s2) * sqrt(1 + s2), d = log1p(2 * s2 + sinh), damping = sinh > 0 ? d / sinh : 1;
  }
};

struct Centroids {
  enum { kWeight, kMass, kSquares, kCost };
  struct State : Cell {
    double w;
    bool is_second_pass;
  };
  const double *centers, *centers_w;
  double root_c;
  bool damped;
  double *origins, *w, *weights, *values, *costs;

  __device__ void start(int64_t cell, State& state, int dim) const {
    for (int d = lane(); d < dim; d += kWarp) origins[cell * dim + d] = centers[cell * dim + d];
    state.w = centers_w[cell];
  }

  __device__ void measure(Measures& sum, double z, int64_t at) const {
    sum = {add_square(sum.chord2, z, origins[at]), add_square(sum.other, z, centers[at])};
  }

  __device__ Terms terms(const State& state, double weight, const Rows& rows, int64_t row,
                         Measures own) const {
    const Distance to(damped ? own.other * rows.w[row] * state.w : 0);
    const double mass = weight * to.damping * rows.w[row];
    return {mass, {weight * to.damping, mass, mass * own.chord2, weight * to.d * to.d}};
  }

  __device__ void update(int64_t cell, State& state, int dim, const double* sums) const {
    const double *totals = sums + dim, weight = totals[kWeight];
    double *z = origins + cell * dim, value = 0;
    state.is_open = false;
    if (weight > 0) {
      const double shifted = column_sum(dim, [&](int d) {
        const double shift = sums[d] / totals[kMass];
        z[d] += shift;
        return shift * sums[d];
      });
      const double spread = totals[kSquares] - shifted;
      // If most of the squares cancelled, they are summed again about the mean.
      if (!state.is_second_pass && spread < 0x1p-8 * totals[kSquares]) {
        state.is_open = state.is_second_pass = true;
        return;
      }
      const double mass = totals[kMass] / weight;
      value = 2 * mass * (fmax(spread, 0.0) / weight);
      const double norm = sqrt(1 + 2 * value), excess = 2 * value / (1 + norm);
      const double lift = excess + 2 * mass / root_c;
      for (int d = lane(); d < dim; d += kWarp) z[d] -= z[d] * (excess / lift);
      state.w = root_c * lift / (2 * norm);
    }
    if (lane() > 0) return;
    w[cell] = state.w, weights[cell] = weight, values[cell] = value, costs[cell] = totals[kCost];
  }
};

// Newton's method. A pass gives a cell the pull at a trial centre, or a product with its Hessian
// for a step of conjugate gradients. With `targets`, those run once, and give the result.
struct Means {
  enum { kInward, kAcross, kCost };
  struct State : Cell {
    double w, kept_w;  // of the origin, and of the best centre so far
    double size, damping, residual, enough, lean;  // which is origin · direction
    int steps, products;                           // 0 products while it tries a centre
  };
  static constexpr int kMostSteps = 100;
  static constexpr double kRough = 1e-3, kEpsilon = 0x1p-52, kLeastDamping = 0x1p-12;
  const double *centers, *centers_w, *targets;
  double root_c;
  double *origins, *residuals, *directions, *solutions, *kept, *kept_w;

  __device__ void start(int64_t cell, State& state, int dim) const {
    for (int64_t i = cell * dim + lane(); i < (cell + 1) * dim; i += kWarp) {
      origins[i] = centers[i], directions[i] = 0, residuals[i] = targets ? targets[i] : 0;
    }
    state.w = centers_w[cell], state.damping = 1;
    if (targets) begin_solving(cell * dim, state, dim, 16 * kEpsilon);
  }

  __device__ void measure(Measures& sum, double z, int64_t at) const {
    const double step = z - origins[at];
    sum = {sum.chord2 + step * step, sum.other + step * directions[at]};
  }

  __device__ Terms terms(const State& state, double weight, const Rows& rows, int64_t row,
                         Measures own) const {
    const double w = rows.w[row], s2 = own.chord2 * w * state.w;
    const Distance to(s2);
    const double across = to.damping * (1 + 2 * s2);
    double scale = 2 * weight * to.damping;
    if (state.products) {
      const double along = 2 * (w * own.other - root_c * s2 * state.lean) / to.sinh;
      scale = to.sinh > 0 ? 2 * weight * (across - 1) / to.sinh * along : 0;
    }
    return {scale * w, {scale * s2 * root_c, weight * across, weight * to.d * to.d}};
  }

  __device__ void update(int64_t cell, State& state, int dim, const double* sums) const {
    const int64_t at = cell * dim;
    const double* totals = sums + dim;
    const auto sum = [&](int d) { return sums[d] - totals[kInward] * origins[at + d]; };
    if (state.products) {
      const auto turned = [&](int d) { return totals[kAcross] * directions[at + d] - sum(d); };
      const double before = state.residual;
      const double bend = column_sum(dim, [&](int d) { return directions[at + d] * turned(d); });
      const double step = bend > 0 ? before / bend : 0;
      state.residual = column_sum(dim, [&](int d) {
        solutions[at + d] += step * directions[at + d], residuals[at + d] -= step * turned(d);
        return residuals[at + d] * residuals[at + d];
      });
      if (bend > 0 && state.residual > state.enough && state.products++ < 2 * kMostSteps) {
        return turn(at, state, dim, state.residual / before);
      }
      state.is_open = !targets;
      if (state.is_open) try_step(at, state, dim);
      return;
    }
    const double size = column_sum(dim, [&](int d) { return sum(d) * sum(d); });
    if (state.steps++ > 0 && !(size < (1 - state.damping / 4) * state.size)) {
      state.damping /= 8;
      state.is_open = state.damping >= kLeastDamping && state.steps <= kMostSteps;
      return try_step(at, state, dim);
    }
    for (int d = lane(); d < dim; d += kWarp) {
      kept[at + d] = origins[at + d], residuals[at + d] = sum(d);
    }
    if (lane() == 0) kept_w[cell] = state.w;
    state.kept_w = state.w, state.size = size, state.damping = fmin(2 * state.damping, 1.0);
    state.is_open = size > 64 * kEpsilon * kEpsilon * totals[kCost] && state.steps <= kMostSteps;
    begin_solving(at, state, dim, kRough);
  }

  __device__ void begin_solving(int64_t at, State& state, int dim, double tolerance) const {
    state.residual = column_sum(
        dim, [&](int d) { return solutions[at + d] = 0, residuals[at + d] * residuals[at + d]; });
    state.enough = tolerance * tolerance * state.residual, state.products = 1;
    turn(at, state, dim, 0);
  }

  __device__ void turn(int64_t at, State& state, int dim, double share) const {
    state.lean = column_sum(dim, [&](int d) {
      directions[at + d] = residuals[at + d] + share * directions[at + d];
      return origins[at + d] * directions[at + d];
    });
  }

  // The origin becomes kept ⊕ offset, in the unit ball, with offset = scale · solution.
  __device__ void try_step(int64_t at, State& state, int dim) const {
    const double *step = solutions + at, *from = kept + at;
    const double length = sqrt(column_sum(dim, [&](int d) { return step[d] * step[d]; }));
    const double half = state.damping * length / 2, reach = tanh(half), stretch = cosh(half);
    const double scale = length > 0 ? reach / length : 0;
    const double gap = column_sum(
        dim, [&](int d) { return add_square(0.0, root_c * from[d], -scale * step[d]); });
    const double divisor = state.kept_w * gap + root_c / (stretch * stretch);
    for (int d = lane(); d < dim; d += kWarp) {
      origins[at + d] = from[d] + (scale * step[d] + reach * reach * root_c * from[d]) / divisor;
    }
    state.w = divisor * stretch * stretch, state.products = 0;
  }
};

template <class Problem>
Failure run(const Queue& queue, const Members& members, const Problem& problem,
            void (*kernel)(Members, Problem)) {
  Launcher launch(queue);
  const int64_t blocks = ceil_div(members.runs() + members.cells, kWarps);
  launch(kernel, {lesser(blocks, kThreads), kThreads, 0, true}, members, problem);
  return launch.failure();
}

}  // namespace
}  // namespace cells

// The doubles in `scratch`.
HYPCORE_EXPORT int64_t hypcore_cell_scratch(int64_t rows, int64_t dim, int64_t count) {
  return cells::Members{{{}, {}, rows, dim, {}}, {}, {}, {}, count, {}}.scratch_words();
}

// In all of these, `labels` ascend, and `order` has the row of each.
HYPCORE_EXPORT Failure hypcore_cell_sums(const Queue* queue, const int* labels,
                                         const int64_t* order, double* scratch,
                                         const double* values, int64_t rows, int64_t count,
                                         double* totals) {
  using namespace cells;
  return run(*queue, {{{}, {}, rows, 0, {}}, labels, order, values, count, scratch},
             Sums{nullptr, totals}, solve<float, Sums>);
}

HYPCORE_EXPORT Failure hypcore_centroids(const Queue* queue, const int* labels,
                                         const int64_t* order, double* scratch, const Rows* rows,
                                         const double* weights, const Rows* centers, double c,
                                         int64_t damped, double* z, double* w, double* totals,
                                         double* values, double* costs) {
  using namespace cells;
  const auto* from = static_cast<const double*>(centers->z);
  return run(*queue, {*rows, labels, order, weights, centers->count, scratch},
             Centroids{from, centers->w, sqrt(c), damped != 0, z, w, totals, values, costs},
             rows->is_double ? solve<double, Centroids> : solve<float, Centroids>);
}

// `vectors` is scratch of [4, centres, dim]. With `targets`, only z is written: the solutions.
HYPCORE_EXPORT Failure hypcore_frechet_means(const Queue* queue, const int* labels,
                                             const int64_t* order, double* scratch,
                                             const Rows* rows, const double* weights,
                                             const Rows* centers, double c, const double* targets,
                                             double* vectors, double* z, double* w) {
  using namespace cells;
  const auto* from = static_cast<const double*>(centers->z);
  const int64_t size = centers->count * centers->dim;
  double* solutions = targets ? z : vectors + 3 * size;
  return run(*queue, {*rows, labels, order, weights, centers->count, scratch},
             Means{from, centers->w, targets, sqrt(c), vectors, vectors + size, vectors + 2 * size,
                   solutions, z, w},
             rows->is_double ? solve<double, Means> : solve<float, Means>);
}

}  // namespace hypcore
