// Bounds on |Δz|² · w from wide rows to picks, by a product of 16-bit integers.
//
// Rows are rounded to a grid, where distances are exact, and one instruction takes twice as many
// terms as in float. Rounding moves two rows by at most √dim steps in all. docs/proofs.md has the
// proof, as "The traversal's grid".
#pragma once

#include "panel.h"
#include "runtime.h"

namespace hypcore {

// Two 16-bit coordinates in each lane.
using Pairs = Vec<int32_t>;

#if defined(__SSE2__)
constexpr bool kMultipliesPairs = true;
#else
constexpr bool kMultipliesPairs = false;  // so differences are quicker
#endif

HYPCORE_INLINE Pairs multiply_pairs(Pairs a, Pairs b) {
#if defined(__AVX512F__)
  return Pairs(_mm512_madd_epi16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__)
  return Pairs(_mm256_madd_epi16(__m256i(a), __m256i(b)));
#elif defined(__SSE2__)
  return Pairs(_mm_madd_epi16(__m128i(a), __m128i(b)));
#else
  return (a << 16 >> 16) * (b << 16 >> 16) + (a >> 16) * (b >> 16);
#endif
}

template <class T>
class GridFilter {
 public:
  static constexpr int kWidth = kLanes<int32_t>;  // picks in a block

  // In lane r, bounds on the least |Δz|² · w_pick of row r, as direct differences give it, divided
  // by `unit`.
  struct Bounds {
    Vec<float> lower, upper;
  };

  // It halves the arithmetic, but each row is rounded, and each pick is still measured directly.
  // Narrower rows save less on each pair, so they need more picks.
  static bool pays(RowView<T> rows, int64_t picks) {
    const int64_t bytes = rows.dim * sizeof(T);
    return kMultipliesPairs && bytes >= 256 && rows.dim <= 65536 && rows.count >= 4096 &&
           picks >= (bytes < 512 ? 1024 : 512);
  }

  GridFilter(Call& call, RowView<T> rows)
      : rows_(rows),
        pairs_(round_up(rows.dim, 2 * kWidth) / 2),
        center_(2 * pairs_),
        rounded_(rows.count * (pairs_ + 1)) {
    // The centre affects only the tightness. Where the sample misses far rows, a second pass has
    // them.
    std::vector<const T*> sample;
    for (int64_t row = 0; row < rows.count; ++row) {
      if (rows.w[row] > 0) sample.push_back(rows.row(row)), row += rows.count / 64;
    }
    for (const T* z : sample) {
      for (int64_t d = 0; d < rows.dim; ++d) center_[d] += z[d] / sample.size();
    }
    double radius = 0;
    for (const T* z : sample) {
      radius = greater(1.2 * std::sqrt(squared_chord(z, center_.data(), rows.dim)), radius);
    }
    // Within a tight cluster the bounds decide nothing, and its rows would be measured twice.
    if (is_clumped(sample, 50 * slack_ * radius / kRadius)) return;
    for (int pass = 0; pass < 2 && !is_usable_ && radius > 0x1p-25 && radius < 0x1p34; ++pass) {
      scale_ = kRadius / radius;
      const float steps = round_all(call);
      is_usable_ = steps <= kRadius, radius *= 1.01 * steps / kRadius;
    }
  }

  // Whether all rows are on the grid, and nothing can leave the range of float.
  bool is_usable() const { return is_usable_; }
  T unit() const { return 1 / (T(scale_) * scale_); }

  void add_pick(int64_t row) {
    const int64_t size = pairs_ + 2, lane = pick_count_++ % kWidth;
    if (lane == 0) picks_.resize(picks_.size() + size);
    Pairs* const block = &picks_[picks_.size() - size];
    const int32_t* const pairs = rounded(row);
    // A pick also fills the idle lanes: a repeat changes no minimum.
    const Pairs is_set = count_from(0) < int32_t(lane);
    for (int64_t d = 0; d < size - 1; ++d) block[d] = is_set ? block[d] : pairs[d];
    block[size - 1] = is_set ? block[size - 1] : Pairs(splat(float(rows_.w[row])));
  }

  // A row's pairs, and then half its squared norm.
  int32_t* rounded(int64_t row) const { return &rounded_[row * (pairs_ + 1)]; }

  HYPCORE_INLINE void prefetch(int64_t row) const {
    const int64_t last = std::min<int64_t>(pairs_, 256);
    for (int64_t d = 0; d < last; d += 16) __builtin_prefetch(rounded(row) + d);
    __builtin_prefetch(rounded(row) + last);
  }

  // From rounded rows to the blocks of picks in [first, last).
  template <int Rows>
  __attribute__((noinline)) Bounds meet(const int32_t* (&rows)[Rows], int64_t first,
                                        int64_t last) const {
    Vec<float> least[Rows], shortest[Rows];
    for (int r = 0; r < Rows; ++r) least[r] = shortest[r] = splat(kInfinity<float>);
    for (; first + 2 <= last; first += 2) lower<2>(rows, first, least, shortest);
    if (first < last) lower<1>(rows, first, least, shortest);
    const auto combine = [](auto a, auto b) { return lesser(a, b); };
    const Vec<float> estimate = 2 * reduce_each<float>(least, combine);
    const Vec<float> share = slack_ / square_root(2 * reduce_each<float>(shortest, combine));
    const Vec<float> below = greater(1 - share, Vec<float>{}), above = 1 + share;
    const float rounding = (rows_.dim + 16) * 0x1p-23f;
    return {estimate * below * below * (1 - rounding), estimate * above * above * (1 + rounding)};
  }

 private:
  static constexpr float kRadius = 32000;  // in steps, so that half a squared distance is under 2³¹

  // Whether a good share of `sample` has another of its rows within `near`.
  bool is_clumped(const std::vector<const T*>& sample, double near) const {
    size_t clumped = 0;
    for (auto z = sample.begin(); z != sample.end(); ++z) {
      clumped += std::any_of(sample.begin(), z, [&](const T* other) {
        return squared_chord(*z, other, rows_.dim) < near * near;
      });
    }
    return clumped > sample.size() / 16;
  }

  // Lowers each row's least halved |Δz|² on the grid, with the picks' factors and without.
  template <int Blocks, int Rows>
  HYPCORE_INLINE void lower(const int32_t* (&rows)[Rows], int64_t first, Vec<float> (&least)[Rows],
                            Vec<float> (&shortest)[Rows]) const {
    const int64_t pairs = pairs_, size = pairs + 2;
    const Pairs* const picks = &picks_[first * size];
    Pairs dots[Blocks * Rows] = {};
    int64_t d = 0;
    do {
#pragma GCC unroll 16
      for (int i = 0; i < Blocks * Rows; ++i) {
        dots[i] += multiply_pairs(picks[i % Blocks * size + d], splat(rows[i / Blocks][d]));
      }
    } while (++d < pairs);
#pragma GCC unroll 16
    for (int i = 0; i < Blocks * Rows; ++i) {
      const int r = i / Blocks;
      const Pairs* const terms = picks + i % Blocks * size + pairs;
      const Vec<float> half =
          __builtin_convertvector(terms[0] + rows[r][pairs] - dots[i], Vec<float>);
      const Vec<float> raised = greater(half, splat(slack_ * slack_ / 2));
      least[r] = lesser(raised * Vec<float>(terms[1]), least[r]);
      shortest[r] = lesser(raised, shortest[r]);
    }
  }

  // Returns the greatest distance from the centre in steps, or infinity if a row is out of range.
  float round_all(Call& call) const {
    constexpr int64_t kShare = 256;
    std::vector<float> widest(ceil_div(rows_.count, kShare));
    const int threads = call.threads_for(8.0 * rows_.count * rows_.dim);
    call.parallel_for(widest.size(), threads, [&](int64_t task) {
      float most = 0;
      for (int64_t row = task * kShare; row < std::min(rows_.count, (task + 1) * kShare); ++row) {
        const double w = rows_.w[row];
        if (!(w > 0)) continue;
        const float square = w >= 0x1p-24 && w <= 0x1p80 ? round(row) : kInfinity<float>;
        most = greater(lesser(square, kInfinity<float>), most);
      }
      widest[task] = most;
    });
    return std::sqrt(*std::max_element(widest.begin(), widest.end()));
  }

  // Returns the row's squared distance from the centre, in steps.
  HYPCORE_INLINE float round(int64_t row) const {
    const T *z = rows_.row(row), *const end = z + rows_.dim, *center = center_.data();
    int32_t* const target = rounded(row);
    const float scale = scale_;
    Vec<float> squares[2] = {};
    Vec<uint32_t> norm{};
    for (int64_t d = 0, count = pairs_; d < count; d += kWidth) {
      Vec<uint32_t> halves[2];
      for (int j = 0; j < 2; ++j, center += kWidth, z += std::min<int64_t>(kWidth, end - z)) {
        const Vec<float> steps = offset(z, end, center) * scale;
        // The last bits of this sum are the nearest integer.
        squares[j] += steps * steps, halves[j] = Vec<uint32_t>(steps + 0x1.8p23f);
      }
      const Pairs pairs = Pairs((halves[0] & 0xFFFF) | halves[1] << 16);
      store(target + d, pairs), norm += Vec<uint32_t>(multiply_pairs(pairs, pairs));
    }
    target[pairs_] = lane_sum<uint32_t>(norm) / 2;
    return lane_sum<float>(squares[0] + squares[1]);
  }

  static HYPCORE_INLINE Vec<float> offset(const T* z, const T* end, const T* center) {
    if constexpr (std::is_same_v<T, float>) {
      return load_before(end, z) - load(center);
    } else {
      Vec<float, kLanes<T>> halves[2];
      for (int j = 0; j < 2; ++j, z += std::min<int64_t>(kLanes<T>, end - z), center += kLanes<T>) {
        halves[j] =
            __builtin_convertvector(load_before(end, z) - load(center), Vec<float, kLanes<T>>);
      }
      return load(reinterpret_cast<const float*>(halves));
    }
  }

  RowView<T> rows_;
  int64_t pairs_;
  std::vector<T> center_;
  float scale_ = 1;                                // steps to a unit of z
  float slack_ = std::sqrt(float(rows_.dim)) + 1;  // in steps
  bool is_usable_ = false;
  Buffer<int32_t> rounded_;
  // Blocks of picks: a vector for each pair, one of halved squared norms and one of factors.
  LargeVector<Pairs> picks_;
  int64_t pick_count_ = 0;
};

}  // namespace hypcore
