// Rows against the anchors of their own groups.
//
// A block takes a tile of rows, whichever groups they are of, and passes over the anchors of all
// those groups. So tiny groups share a block, and at most 2 · 256 rows meet an anchor in vain.
// Where the tiles alone would leave much of a device idle, each tile's anchors go in several parts.
#pragma once

#include "tile.cuh"

namespace hypcore {

struct Range {
  int begin, end;

  __device__ bool holds(int64_t j) const { return unsigned(j - begin) < unsigned(end - begin); }
  __device__ int first_or_none() const { return begin < end ? begin : -1; }
};

// A launch with a block for each part of each tile.
struct Scan {
  Rows rows, anchors;
  Groups groups;  // without offsets for one group
  int64_t tiles, parts;

  // Each part leaves so many `words` of scratch for each row.
  Scan(const Rows& rows, const Rows& anchors, const Groups* groups, int64_t words = 0)
      : rows(rows),
        anchors(anchors),
        groups(groups ? *groups : Groups{1, nullptr, nullptr}),
        tiles(ceil_div(rows.count, kThreads)),
        parts(parts_for(rows.count, anchors.count, rows.dim, this->groups.count, words)) {}

  // One thread merges a row's parts, so beyond the root of the work more would only add time.
  static int64_t parts_for(int64_t rows, int64_t anchors, int64_t dim, int64_t groups,
                           int64_t words) {
    if (rows == 0) return 1;
    const int64_t tiles = ceil_div(rows, kThreads), each = anchors / lesser(groups, tiles);
    int64_t most = lesser(ceil_div(each, 64), int64_t(sqrt(each * (dim + 8) / 128.0)));
    // The scratch takes no more than 1 MB and the size of the coordinates.
    if (words) most = lesser(most, ((1 << 17) + (rows + anchors) * dim / 2) / (rows * words));
    return most > 1 ? lesser(most, ceil_div(kBusyBlocks, tiles)) : 1;
  }

  __device__ int64_t group_of(int64_t row) const {
    return group_at(groups.rows, groups.count, row);
  }

  __device__ Range anchors_of(int64_t group) const {
    if (!groups.others) return {0, int(anchors.count)};
    return {int(groups.others[group]), int(groups.others[group + 1])};
  }
};

// This block's share of a `Scan`. Every thread must make it, and call the methods that visit.
template <class T>
struct Part {
  const Scan& scan;
  Tile<T> tile;
  int64_t group;   // of this thread's row
  Range all, own;  // the anchors that the block passes over, and those of them in that group

  __device__ explicit Part(const Scan& scan)
      : scan(scan),
        tile(scan.rows, blockIdx.x % unsigned(scan.tiles) * int64_t(kThreads), scan.rows.count),
        group(scan.group_of(lesser(tile.row(), tile.end() - 1))) {
    __shared__ Range span;
    own = scan.anchors_of(group);
    if (threadIdx.x == 0) span.begin = own.begin;
    if (threadIdx.x == kThreads - 1) span.end = own.end;
    __syncthreads();
    constexpr int kStep = kAnchorGroup<float>;
    const int64_t length = kStep * ceil_div(span.end - span.begin, kStep * scan.parts);
    all.begin = int(lesser(span.begin + index() * length, span.end));
    all.end = int(lesser(all.begin + length, span.end));
    if (own.begin < all.begin) own.begin = all.begin;
    if (own.end > all.end) own.end = all.end;
    if (own.end < own.begin || !tile.has_row()) own.end = own.begin;
  }

  __device__ int64_t index() const { return blockIdx.x / unsigned(scan.tiles); }

  // Calls visit(j, |Δz|², w_j) for the `own` anchors, in the precision S, and after each group of
  // anchors done(its first) in all threads.
  template <class S, class Visit, class Done>
  __device__ void for_each_sum(Visit visit, Done done) {
    for (int64_t first = all.begin; first < all.end; first += kAnchorGroup<S>) {
      tile.template for_each_anchor<S>(scan.anchors, first, [&](int64_t j, S sum, S w) {
        if (own.holds(j)) visit(int(j), sum, w);
      });
      done(first);
    }
  }

  // The same with visit(j, |Δz|² · w_j), to about seven digits at any scale. That proves nothing.
  template <class Visit, class Done>
  __device__ void for_each_value(Visit visit, Done done) {
    const auto widen = [&](int j, T sum, T) {
      const double chord2 =
          is_trusted(sum) ? sum : wide_squared_chord<T>(scan.rows, tile.row(), scan.anchors, j);
      visit(j, chord2 * scan.anchors.w[j]);
    };
    for_each_sum<T>(widen, done);
  }
};

struct Nothing {
  __device__ void operator()(int64_t) const {}
};

// 2·asinh s, in float wherever s² fits one.
__device__ inline float distance_of(double s2) {
  return s2 > 0x1p-100 && s2 < 0x1p100 ? 2 * asinhf(sqrtf(float(s2))) : float(2 * asinh(sqrt(s2)));
}

// A Search finds what is `Best` for a row `among` one part, can `merge` that of a later part into
// it, and will `record` the result, given the row's factor.
template <class T, class Search>
__global__ void HYPCORE_BOUNDS search_parts(Scan scan, Search search,
                                            typename Search::Best* found) {
  Part<T> part(scan);
  const auto best = search.among(part);
  if (!part.tile.has_row()) return;
  const int64_t row = part.tile.row();
  if (scan.parts == 1) return search.record(row, scan.rows.w[row], best);
  found[part.index() * scan.rows.count + row] = best;
}

template <class Search>
__global__ void HYPCORE_BOUNDS merge_parts(Scan scan, Search search, typename Search::Best* found) {
  const int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (row >= scan.rows.count) return;
  auto best = found[row];
  for (int64_t part = 1; part < scan.parts; ++part) {
    search.merge(best, found[part * scan.rows.count + row]);
  }
  search.record(row, scan.rows.w[row], best);
}

// With several parts, `scratch` holds a Best for each part and row.
template <class Search>
Failure run_search(const Queue& queue, const Rows& rows, const Rows& anchors, const Groups* groups,
                   const Search& search, double* scratch) {
  auto* found = reinterpret_cast<typename Search::Best*>(scratch);
  const Scan scan(rows, anchors, groups, sizeof *found / sizeof *scratch);
  Launcher launch(queue);
  launch(scan.rows.is_double ? search_parts<double, Search> : search_parts<float, Search>,
         {scan.tiles * scan.parts}, scan, search, found);
  if (scan.parts > 1) launch(merge_parts<Search>, {scan.tiles}, scan, search, found);
  return launch.failure();
}

}  // namespace hypcore
