// Runs CUDA kernels on the host. Two workers take the blocks in turn. Each thread of a block is a
// *lane*: a fiber that runs until it must wait for others.
//
// This file is compiled without sanitizers. It tells ThreadSanitizer of just the orderings that
// CUDA promises: a barrier orders its block or grid, a launch follows the one before, and a shuffle
// orders nothing. So a race shows even though the lanes of a block never run at the same moment.
#include <pthread.h>
#include <ucontext.h>

#include <cstdlib>
#include <thread>

#include "cuda_runtime.h"

extern "C" {
[[gnu::weak]] void* __tsan_create_fiber(unsigned flags);
[[gnu::weak]] void* __tsan_get_current_fiber();
[[gnu::weak]] void __tsan_switch_to_fiber(void* fiber, unsigned flags);
[[gnu::weak]] void __tsan_acquire(void* address);
[[gnu::weak]] void __tsan_release(void* address);

// What tests can see and set. __init__.py mirrors it.
struct {
  int64_t launches, device;
  cudaStream_t stream;
  int64_t failing_launch;  // counted from 1
  int64_t last_block_only;
  int64_t dry;  // launches are checked and counted, but do not run
} cuda_host_probe;
}

__thread dim3 threadIdx, blockIdx, blockDim, gridDim;
__thread void* cuda_host::shared_memory;

namespace {

constexpr unsigned kWarp = 32, kMostLanes = 1024, kWorkers = 2;
constexpr unsigned kSwitchWithoutOrdering = 1;
constexpr size_t kMostSharedBytes = 48 << 10;

// Only in a cooperative launch, where each block has a worker to itself.
pthread_barrier_t* grid_meeting = nullptr;

void acquire(void* address) { __tsan_acquire ? __tsan_acquire(address) : void(); }
void release(void* address) { __tsan_release ? __tsan_release(address) : void(); }

struct Fiber {
  void* registers[5];
  void* identity = nullptr;  // for ThreadSanitizer
};

// swapcontext would make a system call for each switch, so it only starts a lane.
[[gnu::noinline]] void resume(Fiber& fiber, const ucontext_t* start) {
  if (fiber.identity) __tsan_switch_to_fiber(fiber.identity, kSwitchWithoutOrdering);
  if (start) setcontext(start);
  __builtin_longjmp(fiber.registers, 1);
}

[[gnu::noinline]] void pass(Fiber& from, Fiber& to, const ucontext_t* start = nullptr) {
  if (__builtin_setjmp(from.registers) == 0) resume(to, start);
}

// Where a block or a warp meets. A lane can be one round ahead of another, but never two, so what
// they trade there is kept for the even and the odd round.
struct Meeting {
  unsigned arrived = 0;
  uint64_t round = 0;
  uint64_t values[2][kWarp];
};

struct Lane {
  Fiber fiber;
  bool started = false, finished = false;
  const Meeting* awaited = nullptr;
  uint64_t round = 0;
  alignas(16) char stack[64 << 10];
};

class Worker {
 public:
  cudaError_t run_block(unsigned block, unsigned lanes, const std::function<void()>& kernel) {
    current = this, blockIdx = block, lane_count_ = lanes, kernel_ = &kernel;
    if (__tsan_get_current_fiber) scheduler_.identity = __tsan_get_current_fiber();
    release(&block_start_);
    for (unsigned i = 0; i < lanes; ++i) lanes_[i].finished = false;
    while (run_ready_lanes()) continue;
    acquire(&block_end_);
    bool stuck = false;
    for (unsigned i = 0; i < lanes; ++i) {
      if (!lanes_[i].finished) stuck = true, lanes_[i].started = false, lanes_[i].awaited = nullptr;
    }
    block_.arrived = 0;
    for (Meeting& warp : warps_) warp.arrived = 0;
    return stuck ? cudaErrorDivergentBarrier : cudaSuccess;
  }

  bool barrier(bool vote) {
    uint64_t& any = block_.values[block_.round % 2][0];
    any = vote || (block_.arrived > 0 && any);
    release(&any);
    meet(block_, lane_count_);
    acquire(&any);
    return any;
  }

  const uint64_t* exchange(unsigned mask, uint64_t bits) {
    Meeting& warp = warps_[threadIdx.x / kWarp];
    uint64_t* values = warp.values[warp.round % 2];
    values[threadIdx.x % kWarp] = bits;
    meet(warp, __builtin_popcount(mask));
    return values;
  }

  static inline __thread Worker* current;

 private:
  // Returns whether there were any.
  bool run_ready_lanes() {
    bool any = false;
    for (unsigned i = 0; i < lane_count_; ++i) {
      Lane& lane = lanes_[i];
      if (lane.finished || (lane.awaited && lane.awaited->round == lane.round)) continue;
      any = true, threadIdx = i, lane.awaited = nullptr;
      lane.started ? pass(scheduler_, lane.fiber) : start(lane);
    }
    return any;
  }

  void start(Lane& lane) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = lane.stack, context.uc_stack.ss_size = sizeof lane.stack;
    makecontext(&context, [] { current->serve(); }, 0);
    if (__tsan_create_fiber) lane.fiber.identity = __tsan_create_fiber(0);
    lane.started = true;
    pass(scheduler_, lane.fiber, &context);
  }

  // A lane lives on from block to block, as ThreadSanitizer is slow to make a new one.
  void serve() {
    for (Lane& lane = lanes_[threadIdx.x];; pass(lane.fiber, scheduler_)) {
      acquire(&block_start_);
      (*kernel_)();
      release(&block_end_);
      lane.finished = true;
    }
  }

  void meet(Meeting& meeting, unsigned expected) {
    Lane& lane = lanes_[threadIdx.x];
    lane.awaited = &meeting, lane.round = meeting.round;
    if (++meeting.arrived == expected) meeting.arrived = 0, ++meeting.round;
    pass(lane.fiber, scheduler_);
  }

  const std::function<void()>* kernel_ = nullptr;
  unsigned lane_count_ = 0;
  Fiber scheduler_;
  uint64_t block_start_, block_end_;  // only their addresses matter
  Meeting block_, warps_[kMostLanes / kWarp];
  Lane lanes_[kMostLanes];
};

}  // namespace

cudaError_t cuda_host::launch(const cudaLaunchConfig_t& config,
                              const std::function<void()>& kernel) {
  static Worker* const workers = new Worker[kWorkers];
  const unsigned blocks = config.gridDim.x, lanes = config.blockDim.x;
  cuda_host_probe.stream = config.stream;
  if (++cuda_host_probe.launches == cuda_host_probe.failing_launch) return cudaErrorLaunchFailure;
  if (blocks == 0 || blocks > INT32_MAX || lanes == 0 || lanes > kMostLanes ||
      config.dynamicSmemBytes > kMostSharedBytes) {
    return cudaErrorInvalidConfiguration;
  }
  const bool cooperative = config.numAttrs == 1 && config.attrs->val.cooperative;
  if (cooperative && blocks > kWorkers) return cudaErrorCooperativeLaunchTooLarge;
  if (cuda_host_probe.dry) return cudaSuccess;
  pthread_barrier_t meeting;
  pthread_barrier_init(&meeting, nullptr, std::min(blocks, kWorkers));
  grid_meeting = cooperative ? &meeting : nullptr;
  const unsigned first = cuda_host_probe.last_block_only ? blocks - 1 : 0;
  cudaError_t errors[kWorkers] = {};
  std::thread threads[kWorkers];
  for (unsigned i = 0; i < kWorkers; ++i) {
    threads[i] = std::thread([&, i] {
      for (unsigned block = first + i; block < blocks && !errors[i]; block += kWorkers) {
        blockDim = lanes, gridDim = blocks, shared_memory = std::malloc(config.dynamicSmemBytes);
        errors[i] = workers[i].run_block(block, lanes, kernel);
        std::free(shared_memory);
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  pthread_barrier_destroy(&meeting);
  return errors[0] ? errors[0] : errors[1];
}

const uint64_t* cuda_host::exchange(unsigned mask, uint64_t bits) {
  return Worker::current->exchange(mask, bits);
}

int __reduce_max_sync(unsigned mask, int value) {
  const uint64_t* values = cuda_host::exchange(mask, value);
  for (unsigned i = 0; i < kWarp; ++i) value = std::max(value, int(values[i]));
  return value;
}

unsigned __ballot_sync(unsigned mask, int predicate) {
  const uint64_t* values = cuda_host::exchange(mask, predicate != 0);
  unsigned lanes = 0;
  for (unsigned i = 0; i < kWarp; ++i) lanes |= values[i] << i;
  return lanes;
}

void cuda_host::grid_barrier() {
  if (!grid_meeting) std::abort();  // as a device traps
  __syncthreads();
  if (threadIdx.x == 0) pthread_barrier_wait(grid_meeting);
  __syncthreads();
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  return *value = kWorkers, cudaSuccess;
}

int __syncthreads_or(int predicate) { return Worker::current->barrier(predicate); }

cudaError_t cudaSetDevice(int device) {
  cuda_host_probe.device = device;
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  const char* messages[] = {"no error", "invalid configuration", "the launch was told to fail",
                            "too many blocks to run at once",
                            "some threads never reached a barrier"};
  return messages[error];
}
