// Farthest-first picks for a batch of sets.
//
// There are three ways, none of which reads anything back:
//
// - If every set fits a block, one launch makes all the picks.
// - One long set, or a few very long ones, go in rounds, in one cooperative launch.
// - Otherwise several blocks share a set, and there is a launch for each pick of all sets. Each
//   block leaves its leader in memory, and in the next launch finds the set's leader among those.
#include "rounds.cuh"
#include "share.cuh"

namespace hypcore {
namespace {

// In values read per pick, with 4 a row for its factor and min-distance. It is an estimate, not a
// timing, of what one block reads in the time that a launch takes.
constexpr int64_t kFitsBlock = 1 << 16;
// Likewise, a set of this many values keeps the whole device busy, and so can go by itself.
constexpr int64_t kFillsDevice = 1 << 22;
constexpr int64_t kLeastStepsForRounds = 32;  // the first few rounds give about one pick each

// Gives each set one block, and more in proportion to its rows.
class Grid {
 public:
  explicit Grid(const Traversals& all)
      : rows_each_(kThreads * (1 + all.rows.count / (kBusyBlocks * kThreads))),
        blocks_(all.sets + all.rows.count / rows_each_) {}

  HYPCORE_INLINE int64_t blocks() const { return blocks_; }

  // Sharing pays only if it takes much work off the block that has the longest set.
  bool pays(int64_t longest, int64_t dim) const {
    return longest > 2 * rows_each_ && longest * (dim + 4) > kFitsBlock;
  }

  __device__ int64_t first_block(const Traversals& all, int64_t set) const {
    return set + first_row(all, set) / rows_each_;
  }

  __device__ int64_t set_of(const Traversals& all, int64_t block) const {
    int64_t low = 0, high = all.sets;
    while (high - low > 1) {
      const int64_t middle = (low + high) / 2;
      (first_block(all, middle) <= block ? low : high) = middle;
    }
    return low;
  }

 private:
  int64_t rows_each_, blocks_;
};

template <class T>
__global__ void HYPCORE_BOUNDS traverse(Traversals all, Scratch scratch) {
  const Share<T> share(all, scratch, blockIdx.x, 0, 1);
  const int64_t steps = share.set().steps();
  Leader leader = share.start();
  // Each thread holds one step's leader, so that no pick waits for the last to be written.
  for (int64_t first = 0; first <= steps; first += kThreads) {
    const int count = int(lesser(steps + 1 - first, kThreads));
    Leader held = leader;
    for (int i = 0; i < count; ++i) {
      if (i == int(threadIdx.x)) held = leader;
      if (first + i < steps) leader = share.advance(leader);
    }
    if (int(threadIdx.x) < count) share.set().record(first + threadIdx.x, held);
  }
}

constexpr int64_t kStart = -1;  // the step before the first pick

template <class T>
__global__ void HYPCORE_BOUNDS take_step(Traversals all, Scratch scratch, Grid grid, int64_t step) {
  const int64_t set = grid.set_of(all, blockIdx.x), first = grid.first_block(all, set);
  const int64_t blocks = grid.first_block(all, set + 1) - first;
  const Share<T> share(all, scratch, set, blockIdx.x - first, blocks);
  if (step > share.set().steps()) return;
  // Steps write to the two halves in turn, as a slow block may still be reading the last step's.
  const auto leaders_before = [&](int64_t at) { return scratch.leaders + at % 2 * grid.blocks(); };
  Leader own;
  if (step == kStart) {
    own = share.start();
  } else {
    const Leader leader = share.leader_of(leaders_before(step) + first, blocks);
    if (blockIdx.x == first && threadIdx.x == 0) share.set().record(step, leader);
    if (step == share.set().steps()) return;
    own = share.advance(leader);
  }
  if (threadIdx.x == 0) leaders_before(step + 1)[blockIdx.x] = own;
}

template <class T>
__global__ void HYPCORE_BOUNDS take_rounds(Traversals all, RoundScratch scratch) {
  for (int64_t set = 0; set < all.sets; ++set) Rounds<T>(all, scratch, set).run();
}

}  // namespace

// RoundScratch::groups, or 0 if the sets do not go in rounds. No set has more than `longest` rows,
// or can make more than `steps` picks.
HYPCORE_EXPORT int64_t hypcore_round_groups(const Traversals* all, int64_t longest, int64_t steps) {
  const int64_t dim = all->rows.dim;
  const bool pays = all->sets > 0 && steps >= kLeastStepsForRounds &&
                    Grid(*all).pays(longest, dim) &&
                    (all->sets == 1 || all->rows.count / all->sets * (dim + 4) > kFillsDevice);
  return pays ? lesser(ceil_div(longest, kThreads), kMostGroups) : 0;
}

HYPCORE_EXPORT Failure hypcore_farthest_first_in_rounds(const Queue* queue, const Traversals* all,
                                                        const RoundScratch* scratch) {
  Launcher launch(*queue);
  launch(all->rows.is_double ? take_rounds<double> : take_rounds<float>,
         {ceil_div(all->rows.count, kThreads), kThreads, 0, true}, *all, *scratch);
  return launch.failure();
}

// The `blocks` in the shape of Scratch::leaders.
HYPCORE_EXPORT int64_t hypcore_traversal_blocks(const Traversals* all) {
  return Grid(*all).blocks();
}

HYPCORE_EXPORT Failure hypcore_farthest_first(const Queue* queue, const Traversals* all,
                                              const Scratch* scratch, int64_t longest,
                                              int64_t steps) {
  Launcher launch(*queue);
  const Grid grid(*all);
  const bool is_double = all->rows.is_double;
  if (all->sets > 0 && grid.pays(longest, all->rows.dim)) {
    for (int64_t step = kStart; step <= steps; ++step) {
      launch(is_double ? take_step<double> : take_step<float>, {grid.blocks()}, *all, *scratch,
             grid, step);
    }
  } else {
    launch(is_double ? traverse<double> : traverse<float>, {all->sets}, *all, *scratch);
  }
  return launch.failure();
}

}  // namespace hypcore
