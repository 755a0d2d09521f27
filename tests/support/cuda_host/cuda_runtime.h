// Stands in for CUDA's header, so that g++ compiles csrc/cuda unchanged. runtime.cpp runs it.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <functional>
#include <tuple>

#define __global__
#define __device__
#define __launch_bounds__(threads, blocks)
#define __shared__ static thread_local  // a system thread runs one block at a time

struct dim3 {
  constexpr dim3(unsigned x = 1) : x(x) {}
  unsigned x;
};

extern __thread dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorLaunchFailure,
  cudaErrorCooperativeLaunchTooLarge,
  cudaErrorDivergentBarrier,  // a device would hang, or do worse
};

using cudaStream_t = struct Stream*;

enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount };
enum cudaLaunchAttributeID { cudaLaunchAttributeCooperative = 1 };

struct cudaLaunchAttribute {
  cudaLaunchAttributeID id;
  struct {
    int cooperative;
  } val;
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
  cudaLaunchAttribute* attrs;
  unsigned numAttrs;
};

cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
const char* cudaGetErrorString(cudaError_t error);
int __syncthreads_or(int predicate);
inline void __syncthreads() { __syncthreads_or(0); }

namespace cuda_host {
cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& kernel);
const uint64_t* exchange(unsigned mask, uint64_t bits);  // gives those of all 32 lanes
void grid_barrier();
extern __thread void* shared_memory;  // of exactly the size that the launch asked for
}  // namespace cuda_host

template <class T>
T* dynamic_shared() {
  return static_cast<T*>(cuda_host::shared_memory);
}

template <class Kernel>
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Kernel, int, size_t) {
  return *blocks = 1, cudaSuccess;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = cuda_host::exchange(mask, bits)[lane % 32];
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int apart) {
  return __shfl_sync(mask, value, threadIdx.x ^ apart);
}

template <class T>
T atomicAdd(T* address, std::common_type_t<T> value) {
  return __atomic_fetch_add(address, value, __ATOMIC_RELAXED);
}

inline int atomicExch(int* address, int value) {
  return __atomic_exchange_n(address, value, __ATOMIC_RELAXED);
}

int __reduce_max_sync(unsigned mask, int value);
unsigned __ballot_sync(unsigned mask, int predicate);
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

template <class T>
T atomicMax(T* address, T value) {
  T old = __atomic_load_n(address, __ATOMIC_RELAXED);
  while (old < value && !__atomic_compare_exchange_n(address, &old, value, true, __ATOMIC_RELAXED,
                                                     __ATOMIC_RELAXED)) {
  }
  return old;
}

// As on a device, the kernel gets copies of the arguments, in the types of its parameters.
template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  const std::tuple<Parameters...> copies(arguments...);
  return cuda_host::launch(*config, [&] { std::apply(kernel, copies); });
}
