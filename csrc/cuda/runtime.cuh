// Checked launches on the caller's stream. Nothing in this library allocates, copies or waits, so
// every entry point can be captured in a graph.
#pragma once

#include <cuda_runtime.h>

#include "../abi.h"
#include "../arithmetic.h"

namespace hypcore {

constexpr int kWarp = 32, kThreads = 256;  // the most threads in a block, and the usual number
constexpr int64_t kBusyBlocks = 512;       // enough to keep a large device busy
constexpr double kInfinity = HUGE_VAL;

// Left to choose the number of blocks on a multiprocessor, the compiler spills registers for more.
#define HYPCORE_BOUNDS __launch_bounds__(kThreads, 2)

// Where the work of one call goes. torch_hypcore/ops/native.py mirrors it.
struct Queue {
  int64_t device;
  cudaStream_t stream;
};

// What an entry point returns: null, or the message of the first error.
using Failure = const char*;

HYPCORE_INLINE int64_t lesser(int64_t a, int64_t b) { return a < b ? a : b; }
HYPCORE_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Over each `team` of lanes. Every lane must call it, and a team's all get the same bits.
template <class T>
__device__ T warp_sum(T own, int team = kWarp) {
  for (int apart = team / 2; apart > 0; apart /= 2) own += __shfl_xor_sync(~0u, own, apart);
  return own;
}

// Which of `count` groups with these offsets holds `place`.
HYPCORE_INLINE int64_t group_at(const int64_t* offsets, int64_t count, int64_t place) {
  int64_t group = 0;
  while (count - group > 1) {
    const int64_t middle = (group + count) / 2;
    if (offsets[middle] <= place) {
      group = middle;
    } else {
      count = middle;
    }
  }
  return group;
}

struct Shape {
  int64_t blocks;
  int threads = kThreads;
  size_t shared_bytes = 0;  // for `dynamic_shared`
  // If so, all blocks run at once and can meet, and there are only as many as the device holds.
  bool cooperative = false;
};

#ifdef __CUDACC__
template <class T>
__device__ T* dynamic_shared() {
  extern __shared__ __align__(16) unsigned char bytes[];
  return reinterpret_cast<T*>(bytes);
}
#endif

class Launcher {
 public:
  explicit Launcher(const Queue& queue)
      : device_(int(queue.device)), stream_(queue.stream), status_(cudaSetDevice(device_)) {}

  // Does nothing after an error.
  template <class... Parameters, class... Arguments>
  void operator()(void (*kernel)(Parameters...), Shape shape, const Arguments&... arguments) {
    if (shape.blocks == 0 || status_ != cudaSuccess) return;
    if (shape.cooperative) shape.blocks = lesser(shape.blocks, resident_blocks(kernel, shape));
    if (shape.blocks > INT32_MAX) status_ = cudaErrorInvalidConfiguration;
    if (status_ != cudaSuccess) return;
    cudaLaunchAttribute together = {};
    together.id = cudaLaunchAttributeCooperative, together.val.cooperative = 1;
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(shape.blocks));
    config.blockDim = dim3(shape.threads);
    config.dynamicSmemBytes = shape.shared_bytes;
    config.stream = stream_;
    config.attrs = &together, config.numAttrs = shape.cooperative;
    status_ = cudaLaunchKernelEx(&config, kernel, arguments...);
  }

  Failure failure() const { return status_ == cudaSuccess ? nullptr : cudaGetErrorString(status_); }

 private:
  template <class Kernel>
  int64_t resident_blocks(Kernel kernel, Shape shape) {
    int processors = 0, each = 0;
    status_ = cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device_);
    if (status_ != cudaSuccess) return 0;
    status_ = cudaOccupancyMaxActiveBlocksPerMultiprocessor(&each, kernel, shape.threads,
                                                            shape.shared_bytes);
    return int64_t(processors) * each;
  }

  int device_;
  cudaStream_t stream_;
  cudaError_t status_;
};

}  // namespace hypcore
