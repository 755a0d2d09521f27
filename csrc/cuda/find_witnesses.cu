// The greedy search for each row's own witnesses, a block to a row. All of it is in double.
//
// It takes the farthest kept row that is still open, strikes those that conflict with it, and
// repeats. A thread has the same kept rows throughout, and only it touches their entries.
// There are under 2³¹ kept rows, so an unsigned can step past them.
#include "ranking.cuh"
#include "tile.cuh"

namespace hypcore {
namespace {

constexpr int64_t kMostShared = 5 * 1024;  // kept rows whose entries fit every device's 48 KiB
constexpr int kBatch = 4;                  // kept rows that a thread measures at once

struct Pool {
  Witnesses kept;
  const void* columns;  // their z transposed, `stride` apart
  int64_t stride, k, largest_group, extra;
  double* spare;  // [blocks, room], or null if the entries are in shared memory
  int64_t room;
  double* table = nullptr;  // [tabulated, kept]: the limits of the first kept rows with all
  int64_t tabulated = 0;
};

// Calls visit(j, |Δz|² from z) for those of this thread's kept rows that are wanted(j).
template <class T, class Wanted, class Visit>
__device__ void for_each_chord(const Pool& pool, const T* z, Wanted wanted, Visit visit) {
  const unsigned count = unsigned(pool.kept.rows.count), threads = blockDim.x;
  const int64_t dim = pool.kept.rows.dim;
  for (unsigned first = threadIdx.x; first < count; first += kBatch * threads) {
    bool is_due[kBatch], any = false;
#pragma unroll
    for (int a = 0; a < kBatch; ++a) {
      any |= is_due[a] = first + a * threads < count && wanted(first + a * threads);
    }
    if (!any) continue;
    const T* column = static_cast<const T*>(pool.columns) + first;
    double sums[kBatch] = {};
#pragma unroll 4
    for (int64_t d = 0; d < dim; ++d, column += pool.stride) {
      const double own = z[d];
#pragma unroll
      for (int a = 0; a < kBatch; ++a) {
        sums[a] = add_square(sums[a], double(is_due[a] ? column[a * threads] : T(0)), own);
      }
    }
#pragma unroll
    for (int a = 0; a < kBatch; ++a) {
      if (is_due[a]) visit(first + a * threads, sums[a]);
    }
  }
}

// The same, with the `pair_limit` of each and a witness. An overflow proves nothing.
template <class T, class Wanted, class Visit>
__device__ void for_each_limit(const Pool& pool, int64_t witness, Wanted wanted, Visit visit) {
  const Witnesses& kept = pool.kept;
  const double w = kept.rows.w[witness];
  for_each_chord(pool, coordinates<T>(kept.rows, witness), wanted, [&](unsigned j, double chord2) {
    const double limit = pair_limit(chord2, kept.rows.w[j], w, kept.lambda_squared, kept.slack);
    visit(j, j != witness && limit < kInfinity ? limit : 0);
  });
}

// One row's search. An entry is its upper bound on s to a kept row, negated while that is struck,
// or 0 if that cannot serve. Every thread of the block must call the methods.
template <class T>
class Search {
 public:
  // A kept row may be a witness only if it serves(j).
  template <class Serves>
  __device__ Search(const Pool& pool, const T* z, double w, Serves serves)
      : pool_(pool),
        count_(unsigned(pool.kept.rows.count)),
        entries_(pool.spare ? pool.spare + blockIdx.x * pool.room : dynamic_shared<double>()) {
    for (unsigned j = threadIdx.x; j < count_; j += blockDim.x) entries_[j] = 0;
    for_each_chord(pool, z, serves, [&](unsigned j, double chord2) {
      const double s = upper_s(sqrt(chord2), sqrt(w * pool.kept.rows.w[j]), pool.kept.slack);
      if (s > 0 && s < kInfinity) entries_[j] = s;
    });
  }

  // Whether `extra` kept rows are within `near`. The threads' counts are added, largest first.
  __device__ bool is_near(double near) const {
    Leader own = {0, threadIdx.x};
    for (unsigned j = threadIdx.x; j < count_; j += blockDim.x) {
      own.value += entries_[j] > 0 && entries_[j] <= near;
    }
    for (double found = 0; found < double(pool_.extra);) {
      const Leader most = Ranking().block_leader(own);
      if (most.value == 0) return false;
      found += most.value;
      if (most.row == own.row) own.value = 0;
    }
    return true;
  }

  // The g that serves, or 0. The witnesses go to `members`, unless that is null.
  __device__ int64_t run(int64_t* members) {
    for (int64_t g = 1; g <= pool_.largest_group && g * pool_.k + pool_.extra <= count_; g *= 2) {
      if (gather(g, members)) return g;
    }
    return 0;
  }

 private:
  __device__ bool gather(int64_t g, int64_t* members) {
    const double cross = 2.0 / double(g);
    Leader best = {0, -1};
    for (unsigned j = threadIdx.x; j < count_; j += blockDim.x) {
      const double reach = entries_[j] = fabs(entries_[j]);
      if (reach > best.value) best = {reach, j};
    }
    for (int64_t found = 0;;) {
      const Leader witness = Ranking().block_leader(best);
      if (witness.value == 0) return false;
      if (members && threadIdx.x == 0) members[found] = witness.row;
      if (++found == g * pool_.k + pool_.extra) return true;
      if (best.value == 0) continue;  // this thread has no open row left
      best = {0, -1};
      const auto is_open = [&](unsigned j) { return entries_[j] > 0; };
      const auto judge = [&](unsigned j, double limit) {
        const double reach = entries_[j];
        if (!compatible(reach, witness.value, cross, limit)) {
          entries_[j] = -reach;
        } else if (reach > best.value) {
          best = {reach, j};
        }
      };
      if (witness.row >= pool_.tabulated) {
        for_each_limit<T>(pool_, witness.row, is_open, judge);
        continue;
      }
      const double* limits = pool_.table + witness.row * count_;
      for (unsigned first = threadIdx.x; first < count_; first += kBatch * blockDim.x) {
        double loaded[kBatch];  // before any entry is written, so that the loads overlap
#pragma unroll
        for (int a = 0; a < kBatch; ++a) {
          const unsigned j = first + a * blockDim.x;
          loaded[a] = j < count_ && is_open(j) ? limits[j] : 0;
        }
#pragma unroll
        for (int a = 0; a < kBatch; ++a) {
          const unsigned j = first + a * blockDim.x;
          if (j < count_ && is_open(j)) judge(j, loaded[a]);
        }
      }
    }
  }

  const Pool& pool_;
  const unsigned count_;
  double* const entries_;
};

template <class T>
__global__ void HYPCORE_BOUNDS tabulate_limits(Pool pool) {
  double* limits = pool.table + blockIdx.x * pool.kept.rows.count;
  for_each_limit<T>(
      pool, blockIdx.x, [](unsigned) { return true; },
      [&](unsigned j, double limit) { limits[j] = limit; });
}

template <class T>
__global__ void HYPCORE_BOUNDS search_rows(Rows rows, Pool pool, const int64_t* parts,
                                           int64_t width, int64_t* groups, int64_t* members) {
  for (int64_t row = blockIdx.x; row < rows.count; row += gridDim.x) {
    int64_t *own = members ? members + row * width : nullptr, served = 0;
    if (const double w = rows.w[row]; w > 0) {
      const auto serves = [&](unsigned j) { return !parts || (parts[j] >> (row & 63) & 1); };
      served = Search<T>(pool, coordinates<T>(rows, row), w, serves).run(own);
    }
    if (threadIdx.x == 0) groups[row] = served;
    if (!own) continue;
    __syncthreads();  // the list of a failed search is written before it is blanked
    const int64_t listed = served ? served * pool.k + pool.extra : 0;
    for (int64_t i = listed + threadIdx.x; i < width; i += blockDim.x) own[i] = -1;
  }
}

struct Sets {
  int64_t count;
  const int64_t *offsets, *fixed;
  const double* limits;  // [count, 2]
};

// Judges the rows at the places `from` to `to` of each set, by the kept rows before `from` and the
// fixed ones. So no block reads a mark that another writes. `all` has the rows of all sets.
template <class T>
__global__ void HYPCORE_BOUNDS thin_wave(Pool all, Sets sets, int64_t from, int64_t to,
                                         bool* kept) {
  const Rows& rows = all.kept.rows;
  for (int64_t job = blockIdx.x; job < sets.count * (to - from); job += gridDim.x) {
    const int64_t set = job / (to - from), place = from + job % (to - from);
    const int64_t first = sets.offsets[set], fixed = sets.fixed[set], row = first + place;
    if (place < fixed || row >= sets.offsets[set + 1]) continue;
    Pool pool = all;
    pool.kept.rows.z = coordinates<T>(rows, first), pool.kept.rows.w += first;
    pool.kept.rows.count = from > fixed ? from : fixed;
    pool.kept.lambda_squared = sets.limits[2 * set];
    pool.columns = static_cast<const T*>(all.columns) + first;
    Search<T> search(pool, coordinates<T>(rows, row), rows.w[row],
                     [&](unsigned j) { return kept[first + j]; });
    const bool goes = search.is_near(sets.limits[2 * set + 1]) || search.run(nullptr);
    if (threadIdx.x == 0) kept[row] = !goes;
  }
}

// For so many searches among so many kept rows. `spare` has room for `blocks`, if it is needed.
Shape shape_of(int64_t searches, int64_t kept, int64_t blocks) {
  Shape shape = {lesser(searches, blocks ? blocks : INT32_MAX), kWarp,
                 blocks ? 0 : kept * sizeof(double)};
  // A step mostly waits for its leader. Small blocks let many searches wait at once.
  const int64_t each = blocks || searches < 4 * kBusyBlocks ? kBatch : 10 * kBatch;
  while (shape.threads < kThreads && each * shape.threads < kept) shape.threads *= 2;
  return shape;
}

}  // namespace

// The `blocks` in the shape of `spare`, or 0 if none is needed.
HYPCORE_EXPORT int64_t hypcore_witness_blocks(int64_t rows, int64_t kept) {
  return kept <= kMostShared ? 0 : lesser(rows, 1 + (int64_t(1) << 24) / kept);
}

// `members` [rows, width] may be null. Unless `parts` [kept] is, row i sees the kept rows that have
// bit i mod 64 there. `spare` [blocks, kept] and `table` [tabulated, kept] are scratch.
HYPCORE_EXPORT Failure hypcore_find_witnesses(const Queue* queue, const Rows* rows,
                                              const Witnesses* kept, const void* columns,
                                              const int64_t* parts, int64_t k,
                                              int64_t largest_group, int64_t extra, int64_t width,
                                              double* spare, double* table, int64_t tabulated,
                                              int64_t* groups, int64_t* members) {
  const int64_t count = kept->rows.count, blocks = hypcore_witness_blocks(rows->count, count);
  const Pool pool = {*kept, columns, count, k, largest_group, extra, blocks ? spare : nullptr,
                     count, table, tabulated};
  Launcher launch(*queue);
  launch(rows->is_double ? tabulate_limits<double> : tabulate_limits<float>, {tabulated}, pool);
  launch(rows->is_double ? search_rows<double> : search_rows<float>,
         shape_of(rows->count, count, blocks), *rows, pool, parts, width, groups, members);
  return launch.failure();
}

// A launch for each wave, which adds one part in `parts` to the places before it. `kept` starts as
// all true, and `spare` [blocks, longest] is scratch.
HYPCORE_EXPORT Failure hypcore_thin_sets(const Queue* queue, const Rows* rows, const void* columns,
                                         int64_t sets, const int64_t* fixed, const int64_t* offsets,
                                         const double* limits, double slack, int64_t k,
                                         int64_t largest_group, int64_t extra, int64_t least_fixed,
                                         int64_t longest, int64_t parts, double* spare,
                                         bool* kept) {
  Launcher launch(*queue);
  for (int64_t from = 0, to; from < longest; from = to) {
    to = lesser(from + (from < parts ? 1 : from / parts), longest);
    if (to <= least_fixed) continue;
    const int64_t blocks = to <= kMostShared ? 0 : hypcore_witness_blocks(rows->count, longest);
    const Pool all = {{*rows, 0, slack}, columns, rows->count, k, largest_group, extra,
                      blocks ? spare : nullptr, longest};
    launch(rows->is_double ? thin_wave<double> : thin_wave<float>,
           shape_of(sets * (to - from), to, blocks), all, Sets{sets, offsets, fixed, limits}, from,
           to, kept);
  }
  return launch.failure();
}

}  // namespace hypcore
