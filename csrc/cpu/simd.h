// Vectors as wide as the instruction set that this copy of the library is compiled for.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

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

// A vector of S, from as many T. GCC would widen floats by halves, in four instructions.
template <class S, class T>
HYPCORE_INLINE Vec<S> load_as(const T* source) {
  if constexpr (sizeof(S) == 8 && sizeof(T) == 4) {
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(source));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(_mm_loadu_ps(source));
#endif
  }
  return __builtin_convertvector((load<T, kLanes<S>>(source)), Vec<S>);
}

template <class T, int Lanes>
__attribute__((noinline, cold)) Vec<T, Lanes> load_first(int64_t count, const T* source) {
  Vec<T, Lanes> value{};
  std::memcpy(&value, source, count * sizeof(T));
  return value;
}

// Reads nothing from `end` on. Those lanes are zero.
template <class T, int Lanes = kLanes<T>>
HYPCORE_INLINE Vec<T, Lanes> load_before(const T* end, const T* source) {
  return end - source >= Lanes ? load<T, Lanes>(source)
                               : load_first<T, Lanes>(end - source, source);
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

// The even (or odd) lanes of `a`, and then those of `b`.
template <int Odd, class V, size_t... Lane>
HYPCORE_INLINE V alternate_lanes(V a, V b, std::index_sequence<Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * Lane + Odd)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(2 * Lane + Odd)...});
#endif
}

// Lane i of the result combines the lanes of values[i]. Each step halves two vectors at once.
template <class T, int Count, class Combine>
HYPCORE_INLINE Vec<T> reduce_each(Vec<T> (&values)[Count], Combine combine) {
  constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
#pragma GCC unroll 4
  for (int step = 1; step < kLanes<T>; step *= 2) {
    const int left = Count > step ? Count / step : 1;
#pragma GCC unroll 8
    for (int i = 0; i < left; i += 2) {
      const Vec<T> a = values[i], b = values[left > 1 ? i + 1 : i];
      values[i / 2] = combine(alternate_lanes<0>(a, b, lanes), alternate_lanes<1>(a, b, lanes));
    }
  }
  return values[0];
}

// Swaps lane j of square[i] with lane i of square[j].
template <class T>
HYPCORE_INLINE void transpose(Vec<T> (&square)[kLanes<T>]) {
  constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
#pragma GCC unroll 4
  for (int step = 1; step < kLanes<T>; step *= 2) {
    Vec<T> next[kLanes<T>];
#pragma GCC unroll 8
    for (int i = 0; i < kLanes<T> / 2; ++i) {
      next[i] = alternate_lanes<0>(square[2 * i], square[2 * i + 1], lanes);
      next[i + kLanes<T> / 2] = alternate_lanes<1>(square[2 * i], square[2 * i + 1], lanes);
    }
#pragma GCC unroll 16
    for (int i = 0; i < kLanes<T>; ++i) square[i] = next[i];
  }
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

template <class V>
HYPCORE_INLINE V square_root(V value) {
  V root{};
  for (size_t lane = 0; lane < sizeof(V) / sizeof(value[0]); ++lane)
    root[lane] = std::sqrt(value[lane]);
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

// Calls visit(i) wherever values[i] ≥ `floor`. From `begin` to `end` must be whole vectors.
template <class T, class Visit>
HYPCORE_INLINE void for_each_at_least(const T* values, int64_t begin, int64_t end, T floor,
                                      Visit visit) {
  for (int64_t i = begin; i < end; i += kLanes<T>) {
    for (unsigned hits = lane_bits(load(values + i) >= floor); hits; hits &= hits - 1) {
      visit(i + __builtin_ctz(hits));
    }
  }
}

using Offsets = Vec<int32_t>;

HYPCORE_INLINE Offsets count_from(int32_t first) {
  Offsets steps;
  for (int lane = 0; lane < kLanes<int32_t>; ++lane) steps[lane] = lane;
  return steps + first;
}

// For each value of a byte, the places of its set bits and then of the others, a byte each.
constexpr auto kSetBits = [] {
  std::array<uint64_t, 256> table{};
  for (int bits = 0; bits < 256; ++bits) {
    for (const int side : {~bits, bits}) {
      for (int place = 7; place >= 0; --place) {
        if (side >> place & 1) table[bits] = table[bits] << 8 | place;
      }
    }
  }
  return table;
}();

// Writes the lanes of `values` that `bits` names, and returns how many there are. `target` needs
// room for all lanes. No branch depends on the bits, as it could not be predicted.
HYPCORE_INLINE int append_lanes(unsigned bits, Offsets values, int32_t* target) {
#if defined(__AVX512F__)
  store(target, Offsets(_mm512_maskz_compress_epi32(bits, __m512i(values))));
  return __builtin_popcount(bits);
#elif defined(__AVX2__)
  const __m256i places = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(kSetBits[bits]));
  store(target, Offsets(_mm256_permutevar8x32_epi32(__m256i(values), places)));
  return __builtin_popcount(bits);
#else
  int count = 0;
  for (int lane = 0; lane < kLanes<int32_t>; ++lane) {
    target[count] = values[lane], count += bits >> lane & 1;
  }
  return count;
#endif
}

// The order of lanes that has those which `bits` names first, and the others last.
HYPCORE_INLINE Offsets named_first(unsigned bits) {
#if defined(__AVX512F__)
  const __m512i lanes = __m512i(count_from(0)), others = _mm512_maskz_compress_epi32(~bits, lanes);
  const __m512i named = _mm512_maskz_compress_epi32(bits, lanes);
  return Offsets(_mm512_mask_expand_epi32(named, ~0u << __builtin_popcount(bits), others));
#elif defined(__AVX2__)
  return Offsets(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(kSetBits[bits])));
#else
  const uint64_t places = kSetBits[bits];
  return Offsets{uint8_t(places), uint8_t(places >> 8), uint8_t(places >> 16),
                 uint8_t(places >> 24)};
#endif
}

HYPCORE_INLINE Offsets permute(Offsets values, Offsets order) {
#if defined(__AVX512F__)
  return Offsets(_mm512_maskz_permutexvar_epi32(0xFFFF, __m512i(order), __m512i(values)));
#elif defined(__AVX2__)
  return Offsets(_mm256_permutevar8x32_epi32(__m256i(values), __m256i(order)));
#else
  return Offsets{values[order[0]], values[order[1]], values[order[2]], values[order[3]]};
#endif
}

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

}  // namespace hypcore
