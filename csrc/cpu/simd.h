// Vectors as wide as the instruction set that this copy of the library is compiled for.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#include "../arithmetic.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace hypcore {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};

template <class T, int Lanes = kLanes<T>>
using Vec = typename VectorOf<T, Lanes>::type;

// What a comparison gives: integers of the same width, −1 for true.
template <class T>
using Mask = decltype(Vec<T>{} < Vec<T>{});

template <class T, int Lanes = kLanes<T>>
HYPCORE_INLINE Vec<T, Lanes> load(const T* source) {
  Vec<T, Lanes> value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

template <class T>
HYPCORE_INLINE void store(T* target, Vec<T> value) {
  std::memcpy(target, &value, sizeof value);
}

template <class T>
HYPCORE_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

// Both return `b` if either is NaN.
template <class V>
HYPCORE_INLINE V lesser(V a, V b) {
  return a < b ? a : b;
}

template <class V>
HYPCORE_INLINE V greater(V a, V b) {
  return a > b ? a : b;
}

template <class T, int Lanes = kLanes<T>, class Combine>
HYPCORE_INLINE T reduce(Vec<T, Lanes> value, Combine combine) {
  if constexpr (Lanes == 2) {
    return combine(T(value[0]), T(value[1]));
  } else {
    Vec<T, Lanes / 2> halves[2];
    std::memcpy(halves, &value, sizeof value);
    return reduce<T, Lanes / 2>(combine(halves[0], halves[1]), combine);
  }
}

template <class T>
HYPCORE_INLINE T least_lane(Vec<T> value) {
  return reduce<T>(value, [](auto a, auto b) { return lesser(a, b); });
}

template <class T>
HYPCORE_INLINE T greatest_lane(Vec<T> value) {
  return reduce<T>(value, [](auto a, auto b) { return greater(a, b); });
}

template <class T>
HYPCORE_INLINE T lane_sum(Vec<T> value) {
  return reduce<T>(value, [](auto a, auto b) { return a + b; });
}

// One bit for each true lane of a mask.
template <class M>
HYPCORE_INLINE unsigned lane_bits(M mask) {
  [[maybe_unused]] constexpr bool wide = sizeof(mask[0]) == 8;
#if defined(__AVX512F__)
  return wide ? _mm512_movepi64_mask(__m512i(mask)) : _mm512_movepi32_mask(__m512i(mask));
#elif defined(__AVX2__)
  return wide ? _mm256_movemask_pd(__m256d(mask)) : _mm256_movemask_ps(__m256(mask));
#else
  unsigned bits = 0;
  for (unsigned lane = 0; lane < sizeof(mask) / sizeof(mask[0]); ++lane) {
    bits |= unsigned(mask[lane] & 1) << lane;
  }
  return bits;
#endif
}

HYPCORE_INLINE Vec<double> square_root(Vec<double> value) {
  Vec<double> root;
  for (int lane = 0; lane < kLanes<double>; ++lane) root[lane] = std::sqrt(value[lane]);
  return root;
}

// a · b + c with one rounding, also where the processor has no instruction for it.
HYPCORE_INLINE Vec<double> fused(Vec<double> a, Vec<double> b, Vec<double> c) {
  Vec<double> result;
  for (int lane = 0; lane < kLanes<double>; ++lane) {
    result[lane] = std::fma(a[lane], b[lane], c[lane]);
  }
  return result;
}

// The first position of `value`, which must be among the whole vectors at `values`.
template <class T>
HYPCORE_INLINE int64_t find_first(const T* values, T value) {
  for (int64_t i = 0;; i += kLanes<T>) {
    if (const unsigned hits = lane_bits(load(values + i) == value)) return i + __builtin_ctz(hits);
  }
}

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

}  // namespace hypcore
