// Exact search, with a warp to each query.
//
// The lanes go through lower bounds on s², and compute s directly for the rows that those leave
// open. A *task* says which rows it still wants, and takes what is found. docs/proofs.md shows that
// no row is missed.
#include "tile.cuh"

namespace hypcore::search {

// Queries take *turns*, and up to 2³⁰ rows lie in *slots*. torch_hypcore/ops/native.py mirrors it.
struct Scan {
  Rows rows, queries;     // of one dtype
  const int64_t* ids;     // [slots], the row in each
  const int64_t* asking;  // [turns], the query of each
  const int64_t* own;     // [queries], a row that each leaves out, or null
  // The bounds: from products, for the slots of one tile...
  const void* table;  // [turns, end − begin], or null
  // ...or from differences in the precision of z, for the slots of each turn's group.
  const void* columns;        // [dim, slots]
  const int64_t* spans;       // [3, groups]: where its turns begin, and its slots begin and end
  unsigned long long* tally;  // the steps that were computed in vain, and the turns given out
  int64_t slots, turns, groups, begin, end, is_table_double;
};

namespace {

constexpr int kWarps = kThreads / kWarp;
constexpr int kLoadsInFlight = 16;
constexpr unsigned kAllLanes = ~0u;

__device__ int own_lane() { return threadIdx.x % kWarp; }

struct Found {
  double cost, s;
  int64_t row;  // −1 for none, which comes after every row

  __device__ bool operator<(const Found& other) const {
    return cost < other.cost || (cost == other.cost && uint64_t(row) < uint64_t(other.row));
  }

  __device__ Found of_lane(int lane) const {
    return {__shfl_sync(kAllLanes, cost, lane), __shfl_sync(kAllLanes, s, lane),
            __shfl_sync(kAllLanes, row, lane)};
  }
};

__device__ Found nothing() { return {kInfinity, kInfinity, -1}; }

// No row whose rounded s is at most this has a greater bound.
__device__ double bar_of(double s) { return s * s * (1 + 0x1p-39); }

// |Δz|² in the precision S, to a row whose coordinates lie `step` apart.
template <class S, class T>
__device__ S squared_gap(const Scan& scan, int64_t query, const T* row, int64_t step) {
  const T* z = coordinates<T>(scan.queries, query);
  S sum = 0;
#pragma unroll 8
  for (int64_t d = 0; d < scan.rows.dim; ++d) sum = add_square(sum, S(row[d * step]), S(z[d]));
  return sum;
}

// Rounded as `snapped` in geometry/precision.py does it.
template <class T>
__device__ double direct_s(const Scan& scan, int64_t query, int64_t row) {
  const T* z = coordinates<T>(scan.rows, row);
  const double factors = scan.queries.w[query] * scan.rows.w[row];
  const double s = sqrt(squared_gap<double>(scan, query, z, 1) * factors);
  return __longlong_as_double((__double_as_longlong(s) + (1 << 11)) & -(1 << 12));
}

// A bit for each of the slots `slot`, `slot` + 32, and so on, that the task may want.
template <class T, int Count, class Task>
__device__ unsigned open_by_table(const Scan& scan, const Task& task, int64_t turn, int slot,
                                  int end) {
  const T* table = static_cast<const T*>(scan.table) + turn * (scan.end - scan.begin);
  table += slot - scan.begin;
  T bounds[Count];
#pragma unroll
  for (int i = 0; i < Count; ++i) bounds[i] = i * kWarp < end - slot ? table[i * kWarp] : 0;
  unsigned open = 0;
#pragma unroll
  for (int i = 0; i < Count; ++i) {
    if (i * kWarp < end - slot) open |= task.may_want(bounds[i], slot + i * kWarp) << i;
  }
  return open;
}

template <int Count, class Task>
__device__ unsigned open_slots(const Scan& scan, const Task& task, int64_t turn, int slot,
                               int end) {
  return scan.is_table_double ? open_by_table<double, Count>(scan, task, turn, slot, end)
                              : open_by_table<float, Count>(scan, task, turn, slot, end);
}

template <class T, class Task>
__device__ bool is_open(const Scan& scan, const Task& task, int64_t query, int slot) {
  const double factors = scan.queries.w[query] * scan.rows.w[scan.ids[slot]];
  const T sum = squared_gap<T>(scan, query, static_cast<const T*>(scan.columns) + slot, scan.slots);
  const double bound = sum * factors * (1 - (scan.rows.dim + 8) * 0x1p-23);
  return task.may_want(is_trusted(sum) ? bound : 0, slot);
}

// Keeps each query's k best rows in order, by s or by d − discount. Lane l alone touches the
// places l, l + 32, and so on.
struct Nearest {
  const double* discounts;  // [rows], or null
  const double* growths;    // [slots], exp(discount)
  int64_t k;
  int64_t* indices;  // [queries, k]
  double* distances;
  Found worst = {};
  double bar = 0;

  static constexpr bool kSeesOnlyEarlier = false;

  __device__ void start(int64_t query) {
    indices += query * k, distances += query * k;
    set_worst((own_lane() == (k - 1) % kWarp ? at(k - 1) : nothing()).of_lane((k - 1) % kWarp));
  }

  // d − discount ≤ cost means that 4·s²·G ≤ (G − 1)² and G ≥ 1, for G = exp(cost + discount). A
  // G that is out of range rules nothing out.
  __device__ bool may_want(double bound, int slot) const {
    if (!discounts) return bound <= bar;
    const double growth = bar * growths[slot], excess = fmax(growth - 1, 0.0);
    return !(4 * bound * growth > excess * excess);
  }

  __device__ bool sees(int64_t) const { return true; }

  __device__ Found priced(double s, int64_t row) const {
    return {discounts && row >= 0 ? 2 * asinh(s) - discounts[row] : s, s, row};
  }

  // Returns whether any lane's row was of use.
  __device__ bool take(double s, int64_t row) {
    Found own = priced(s, row);
    bool is_any = false;
    while (const unsigned better = __ballot_sync(kAllLanes, own < worst)) {
      const int lane = __ffs(better) - 1;
      insert(own.of_lane(lane)), is_any = true;
      if (own_lane() == lane) own = nothing();
    }
    return is_any;
  }

  __device__ void finish() {}

  __device__ Found at(int64_t place) const { return priced(distances[place], indices[place]); }

  __device__ void insert(Found next) {
    for (int64_t first = 0;; first += kWarp) {
      const int64_t place = first + own_lane();
      Found own = place < k ? at(place) : nothing();
      const Found before = own.of_lane((own_lane() + kWarp - 1) % kWarp);  // lane 0 gets the last
      if (place < k && next < own) {
        own = own_lane() > 0 && next < before ? before : next;
        indices[place] = own.row, distances[place] = own.s;
      }
      if (first + kWarp >= k) return set_worst(own.of_lane((k - 1) % kWarp));
      if (const Found last = before.of_lane(0); next < last) next = last;
    }
  }

  __device__ void set_worst(Found found) {
    worst = found, bar = discounts ? exp(found.cost) * (1 + 0x1p-30) : bar_of(found.s);
  }
};

// Counts each query's rows within `radius`, and may list them, in no order.
struct Within {
  double radius;
  const int64_t* copies;       // [rows], what each counts for, or null for 1
  unsigned long long* counts;  // [queries]; with lists, the next place in each
  const int64_t* ends;         // [queries], of the lists, or null
  int64_t* indices;
  double* distances;
  int64_t query = 0;

  static constexpr bool kSeesOnlyEarlier = false;

  __device__ void start(int64_t asking) { query = asking; }
  __device__ bool may_want(double bound, int) const { return bound <= bar_of(radius); }
  __device__ bool sees(int64_t) const { return true; }

  __device__ bool take(double s, int64_t row) {
    const bool is_within = row >= 0 && s <= radius;
    if (is_within) {
      const int64_t place = atomicAdd(counts + query, copies ? copies[row] : 1);
      if (ends && place < ends[query]) indices[place] = row, distances[place] = s;
    }
    return __ballot_sync(kAllLanes, is_within);
  }

  __device__ void finish() {}
};

// Gives each query the nearest kept row before it, or keeps it. Its list of one starts at the
// radius, and the turns are the last of the slots.
//
// A warp may have to wait for the fate of an earlier turn. Turns go to warps as those start to
// run, so the earliest open turn is always running, and waits for none.
struct Net : Nearest {
  enum Fate { kOpen, kKept, kDropped };
  int* fates;  // [rows]
  int64_t query = 0;

  static constexpr bool kSeesOnlyEarlier = true;

  __device__ void start(int64_t asking) { Nearest::start(query = asking); }
  __device__ int fate(int64_t row) const { return atomicAdd(fates + row, 0); }
  __device__ bool sees(int64_t row) const { return fate(row) != kDropped; }

  __device__ bool take(double s, int64_t row) {
    bool is_any = false;
    for (Found own = {s, s, row}; __ballot_sync(kAllLanes, own < worst);) {
      const int known = own < worst ? fate(own.row) : kDropped;
      const Found offer = known == kKept ? own : nothing();
      if (Nearest::take(offer.s, offer.row)) {
        is_any = true;
        if (own_lane() == 0) atomicExch(fates + query, kDropped);
      }
      if (known != kOpen) own = nothing();
    }
    return is_any;
  }

  __device__ void finish() {
    if (own_lane() > 0 || worst.row >= 0) return;
    *indices = query, *distances = 0;
    atomicExch(fates + query, kKept);
  }
};

template <class Task>
__global__ void HYPCORE_BOUNDS search_rows(Scan scan, Task task) {
  int64_t turn = int64_t(blockIdx.x) * kWarps + threadIdx.x / kWarp;
  if (Task::kSeesOnlyEarlier) {  // all launches that share a tally have the same grid
    if (own_lane() == 0) turn = atomicAdd(scan.tally + 1, 1) % (int64_t(gridDim.x) * kWarps);
    turn = __shfl_sync(kAllLanes, turn, 0);
  }
  if (turn >= scan.turns) return;
  const int64_t* span = scan.table ? nullptr : scan.spans + group_at(scan.spans, scan.groups, turn);
  const int begin = span ? span[scan.groups] : scan.begin;
  const int all = span ? span[2 * scan.groups] : scan.end;
  const int own_slot = scan.slots - scan.turns + turn;
  const int end = Task::kSeesOnlyEarlier ? lesser(all, own_slot) : all;
  const int64_t query = scan.asking[turn], own = scan.own ? scan.own[query] : -1;
  const bool is_double = scan.rows.is_double;
  unsigned in_vain = 0;
  task.start(query);
  for (int first = begin; first < end; first += span ? kWarp : kLoadsInFlight * kWarp) {
    const int slot = first + own_lane();
    unsigned open = !span         ? open_slots<kLoadsInFlight>(scan, task, turn, slot, end)
                    : slot >= end ? 0
                    : is_double   ? is_open<double>(scan, task, query, slot)
                                  : is_open<float>(scan, task, query, slot);
    while (__ballot_sync(kAllLanes, open)) {
      int64_t row = -1;
      for (; open && row < 0; open &= open - 1) {
        const int next = slot + (__ffs(open) - 1) * kWarp;
        // The bar may have fallen since.
        if (span || open_slots<1>(scan, task, turn, next, end)) row = scan.ids[next];
        if (row == own || (row >= 0 && !task.sees(row))) row = -1;
      }
      if (!__ballot_sync(kAllLanes, row >= 0)) break;
      const double s = row < 0     ? kInfinity
                       : is_double ? direct_s<double>(scan, query, row)
                                   : direct_s<float>(scan, query, row);
      in_vain += !task.take(s, row);
    }
  }
  if (begin <= own_slot && own_slot < all) task.finish();
  if (own_lane() == 0 && in_vain) atomicAdd(scan.tally, in_vain);
}

template <class Task>
Failure run(const Queue& queue, const Scan& scan, Task task) {
  Launcher launch(queue);
  launch(&search_rows<Task>, {ceil_div(scan.turns, kWarps)}, scan, task);
  return launch.failure();
}

}  // namespace

// The lists start as −1 and infinity. k is 1 or more.
HYPCORE_EXPORT Failure hypcore_scan_nearest(const Queue* queue, const Scan* scan,
                                            const double* discounts, const double* growths,
                                            int64_t k, int64_t* indices, double* distances) {
  return run(*queue, *scan, Nearest{discounts, growths, k, indices, distances});
}

HYPCORE_EXPORT Failure hypcore_scan_within(const Queue* queue, const Scan* scan, double radius,
                                           const int64_t* copies, int64_t* counts,
                                           const int64_t* ends, int64_t* indices,
                                           double* distances) {
  const auto totals = reinterpret_cast<unsigned long long*>(counts);
  return run(*queue, *scan, Within{radius, copies, totals, ends, indices, distances});
}

// `fates` start as 0, `chosen` as −1, and `distances` as the radius.
HYPCORE_EXPORT Failure hypcore_scan_net(const Queue* queue, const Scan* scan, int* fates,
                                        int64_t* chosen, double* distances) {
  return run(*queue, *scan, Net{{nullptr, nullptr, 1, chosen, distances}, fates});
}

}  // namespace hypcore::search
