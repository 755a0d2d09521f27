// Farthest-first picks for a batch of sets.
//
// A row of factor 0 is picked after all others and has no distances. One of negative factor is
// never picked.
#include "backlog.h"
#include "box_backlog.h"
#include "lazy_traversal.h"

namespace hypcore {
namespace {

// One set's share of the arguments.
struct Job {
  int64_t begin, end;  // its rows
  int64_t size;
  const double *priority, *min_dists;
  int64_t* indices;
  double *radii, *cover;
  int64_t* evaluations;
};

Job job_for(const Traversals& all, int64_t set) {
  const int64_t begin = first_row(all, set), first = first_slot(all, set);
  return {begin,
          first_row(all, set + 1),
          first_slot(all, set + 1) - first,
          all.priority + begin,
          all.min_dists ? all.min_dists + begin : nullptr,
          all.indices + first,
          all.radii + first,
          all.cover + set,
          all.evaluations ? all.evaluations + set : nullptr};
}

// The row of highest priority among those with no finite min-distance, or −1.
int64_t first_pick(const Job& job, const double* w) {
  int64_t first = -1;
  double highest = 0;
  for (int64_t i = 0; i < job.end - job.begin; ++i) {
    if ((job.priority[i] > highest || first < 0) && w[i] > 0 &&
        (!job.min_dists || job.min_dists[i] == kInfinity<double>)) {
      first = i, highest = job.priority[i];
    }
  }
  return first;
}

// Fills the rest of the result once no min-distance is positive: copies of picks, then rows of
// factor 0.
void pick_leftovers(const Job& job, const double* w, int64_t picked) {
  std::fill(job.radii + picked, job.radii + job.size, 0.0);
  std::vector<bool> taken(job.end - job.begin);
  for (int64_t i = 0; i < picked; ++i) taken[job.indices[i]] = true;
  for (const bool not_finite : {false, true}) {
    for (size_t row = 0; row < taken.size() && picked < job.size; ++row) {
      if (!taken[row] && (not_finite ? w[row] == 0 : w[row] > 0)) job.indices[picked++] = row;
    }
  }
  std::fill(job.indices + picked, job.indices + job.size, -1);
}

// Boxes are skipped only once picks are dense, and each dimension takes several times as many. Past
// four, the plain backlog leads for longer where depths vary, as it leaves the shallow rows asleep.
bool boxes_pay(int64_t rows, int64_t dim, int64_t picks) {
  const int64_t bits = dim <= 4 ? dim : std::min(2 * dim + 1, dim + (picks > 0.75 * rows ? 6 : 7));
  return rows >= 512 && picks >= std::exp2(bits);
}

// Returns false, with the result unfinished, on a min-distance outside [lowest, highest].
template <class T>
bool traverse(Call& call, RowView<T> rows, const Job& job, T lowest, T highest) {
  const int64_t first = first_pick(job, rows.w);
  if (job.size == 0 && first >= 0) return *job.cover = kInfinity<double>, true;
  const int64_t valid = std::count_if(rows.w, rows.w + rows.count, [](double w) { return w > 0; });
  const auto record = [&](auto&& backlog) {
    LazyTraversal traversal(call, rows, backlog);
    int64_t picked = 0;
    if (first >= 0) job.indices[0] = first, job.radii[0] = kInfinity<double>, picked = 1;
    for (;; ++picked) {
      const T min_dist = picked < valid ? traversal.next_min_dist() : 0;
      if (picked < valid && (min_dist < lowest || min_dist > highest)) return false;
      *job.cover = std::sqrt(double(min_dist));
      if (picked == job.size || min_dist == 0) break;
      job.radii[picked] = *job.cover;
      job.indices[picked] = traversal.pick();
    }
    if (picked < job.size) pick_leftovers(job, rows.w, picked);
    if (job.evaluations) *job.evaluations = traversal.evaluations();
    return true;
  };
  // Both give the same result.
  const int64_t picks = std::min(job.size, valid);
  return rows.count <= 1 << 30 && boxes_pay(valid, rows.dim, picks)
             ? record(BoxBacklog<T>(call, rows, job.min_dists, first, picks))
             : record(Backlog<T>(call, rows, job.min_dists, first, picks));
}

void run(Call& call, RowView<double> rows, const Job& job) {
  traverse(call, rows, job, 0.0, kInfinity<double>);
}

// The least and the greatest of 1 and the positive factors.
std::pair<double, double> factor_range(RowView<float> rows) {
  Vec<double> least = splat(1.0), greatest = least;
  for (int64_t i = 0; i < rows.count; i += kLanes<double>) {
    const Vec<double> w = load_before(rows.w + rows.count, rows.w + i);
    least = w > 0 ? lesser(w, least) : least, greatest = greater(w, greatest);
  }
  return {least_lane<double>(least), greatest_lane<double>(greatest)};
}

// Single precision serves unless |Δz|² or its products with factors could have left its range in
// a min-distance that decided a pick. With factors in [2⁻²⁰, 2⁴⁰], that shows in the min-distance
// itself.
void run(Call& call, RowView<float> rows, const Job& job) {
  const auto [smallest_w, largest_w] = factor_range(rows);
  if (smallest_w >= 0x1p-20 && largest_w <= 0x1p40 &&
      traverse(call, rows, job, float(0x1p-100 * largest_w * largest_w), 0x1p86f)) {
    return;
  }
  const std::vector<double> wide(rows.z, rows.row(rows.count));
  run(call, RowView<double>{wide.data(), rows.w, rows.count, rows.dim}, job);
}

}  // namespace

HYPCORE_EXPORT int hypcore_farthest_first(const Interpreter* python, int threads,
                                          const Traversals* all) {
  return Call::run(python, threads, [&](Call& call) {
    with_view(all->rows, [&](auto rows) {
      // Short sets get a thread each. Long ones go in turn and share the threads, which also
      // keeps the calling thread at work, where it notices Ctrl-C.
      constexpr double kLongSet = 4e9;
      std::vector<Job> short_jobs;
      double short_work = 0;
      for (int64_t set = 0; set < all->sets; ++set) {
        const Job job = job_for(*all, set);
        const double work = (job.end - job.begin) * (rows.dim + 2.0) * (job.size + 16);
        if (all->sets == 1 || work > kLongSet) {
          run(call, rows.slice(job.begin, job.end), job);
        } else {
          short_jobs.push_back(job);
          short_work += work;
        }
      }
      call.parallel_for(short_jobs.size(), call.threads_for(short_work), [&](int64_t i) {
        const Job& job = short_jobs[i];
        run(call, rows.slice(job.begin, job.end), job);
      });
    });
  });
}

}  // namespace hypcore
