// The distance from every row to every anchor of its group.
#include "anchor_scan.cuh"

namespace hypcore {
namespace {

// Neighbouring threads must write neighbouring entries. If the scan `is_turned`, its rows are the
// table's columns, and they do. If not, each group of entries goes through shared memory.
template <class T>
__global__ void HYPCORE_BOUNDS fill_table(Scan scan, bool is_turned, int64_t width, float* table) {
  constexpr int kGroup = kAnchorGroup<T>;
  __shared__ float staged[kThreads][kGroup + 1];
  __shared__ Range ranges[kThreads];
  __shared__ int64_t origins[kThreads];  // where in the table each row would have anchor 0
  Part<T> part(scan);
  const int64_t row = part.tile.row();
  const int64_t column = row - (scan.groups.rows ? scan.groups.rows[part.group] : 0);
  const double w = part.tile.has_row() ? scan.rows.w[row] : 0;
  ranges[threadIdx.x] = part.own;
  origins[threadIdx.x] = row * width - scan.anchors_of(part.group).begin;

  const auto put = [&](int j, double value) {
    const float distance = distance_of(value * w);
    if (is_turned) {
      table[j * width + column] = distance;
    } else {
      staged[threadIdx.x][unsigned(j - part.all.begin) % kGroup] = distance;
    }
  };
  part.for_each_value(put, [&](int64_t first) {
    if (is_turned) return;
    __syncthreads();
    const unsigned a = threadIdx.x % kGroup;
    for (unsigned i = threadIdx.x / kGroup; i < kThreads; i += kThreads / kGroup) {
      if (ranges[i].holds(first + a)) table[origins[i] + first + a] = staged[i][a];
    }
  });
}

}  // namespace

// `width` is the most anchors of any group. Entries past a group's own are left as they are.
HYPCORE_EXPORT Failure hypcore_distance_table(const Queue* queue, const Rows* rows,
                                              const Rows* anchors, const Groups* groups,
                                              int64_t width, float* table) {
  Scan scan(*rows, *anchors, groups);
  const bool is_turned = anchors->count >= rows->count;  // the more numerous fill the threads
  const Groups turned = {scan.groups.count, scan.groups.others, scan.groups.rows};
  if (is_turned) scan = Scan(*anchors, *rows, &turned);
  Launcher launch(*queue);
  launch(rows->is_double ? fill_table<double> : fill_table<float>, {scan.tiles * scan.parts}, scan,
         is_turned, width, table);
  return launch.failure();
}

}  // namespace hypcore
