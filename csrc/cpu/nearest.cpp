// The anchor-distance update: each row's nearest anchor, and s to it.
#include <type_traits>

#include "groups.h"
#include "panel.h"

namespace hypcore {
namespace {

template <class T>
class Nearest {
 public:
  // Labels count from `first`.
  Nearest(RowView<T> anchors, int64_t first, double slack)
      : anchors_(anchors), first_(first), slack_(slack) {
    const auto [smallest_w, largest_w] = std::minmax_element(anchors.w, anchors.w + anchors.count);
    // What `search` finds is |Δz|² · w_anchor. Between these bounds, neither factor can have
    // left the range of T for any anchor that matters.
    const double tiny = std::numeric_limits<T>::min(), huge = std::numeric_limits<T>::max();
    trusted_from_ = tiny * 0x1p30 * std::max(1.0, *largest_w);
    trusted_to_ =
        *smallest_w > tiny && *largest_w < huge ? huge / 4 * std::min(1.0, *smallest_w) : -1;
  }

  void run(Call& call, RowView<T> rows, double* s, int64_t* labels) const {
    Panel<T> tile(rows.dim);
    for (int64_t begin = 0; begin < rows.count; begin += Panel<T>::kGroupRows) {
      const auto group = rows.slice(begin, std::min(rows.count, begin + Panel<T>::kGroupRows));
      tile.assign(group);
      Vec<T> best[kGroup];
      Mask<T> label[kGroup];
      search(call, tile, best, label);
      for (int64_t i = 0; i < group.count; ++i) {
        const double found = best[i / kLanes<T>][i % kLanes<T>];
        int64_t anchor = label[i / kLanes<T>][i % kLanes<T>];
        double chord2 = squared_chord(group.row(i), anchors_.row(anchor), rows.dim);
        if (std::is_same_v<T, float> && !(found >= trusted_from_ && found <= trusted_to_) &&
            chord2 != 0) {
          anchor = search_in_double(group.row(i));
          chord2 = squared_chord(group.row(i), anchors_.row(anchor), rows.dim);
        }
        labels[begin + i] = first_ + anchor;
        s[begin + i] =
            upper_s(std::sqrt(chord2), std::sqrt(group.w[i] * anchors_.w[anchor]), slack_);
      }
    }
  }

 private:
  static constexpr int kGroup = Panel<T>::kGroup;
  using Label = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

  void search(Call& call, const Panel<T>& tile, Vec<T> (&best)[kGroup],
              Mask<T> (&label)[kGroup]) const {
    for (int b = 0; b < kGroup; ++b) best[b] = splat(kInfinity<T>), label[b] = Mask<T>{};
    for (int64_t j = 0; j < anchors_.count; ++j) {
      if (j % 65536 == 65535) call.poll();
      Vec<T> chords2[kGroup];
      tile.squared_chords(0, anchors_.row(j), chords2);
      for (int b = 0; b < kGroup; ++b) {
        const Vec<T> value = chords2[b] * T(anchors_.w[j]);
        label[b] = value < best[b] ? Mask<T>{} + Label(j) : label[b];
        best[b] = lesser(value, best[b]);
      }
    }
  }

  int64_t search_in_double(const T* z) const {
    int64_t label = 0;
    double best = kInfinity<double>;
    for (int64_t j = 0; j < anchors_.count; ++j) {
      const double value = squared_chord(z, anchors_.row(j), anchors_.dim) * anchors_.w[j];
      if (value < best) best = value, label = j;
    }
    return label;
  }

  RowView<T> anchors_;
  int64_t first_;
  double slack_, trusted_from_, trusted_to_;
};

}  // namespace

// Takes up to 2³¹ − 1 anchors, of the same type and width as the rows.
HYPCORE_EXPORT int hypcore_nearest(const Interpreter* python, int threads, const Rows* rows,
                                   const Rows* anchors, const Groups* groups, double slack,
                                   double* s, int64_t* labels) {
  return Call::run(python, threads, [&](Call& call) {
    for_each_group(call, groups, *rows, *anchors, [&](Span own, Span others) {
      if (others.size() == 0) return mark_unserved(own, s, labels);
      with_view(slice(*rows, own), [&](auto view) {
        using T = typename decltype(view)::Scalar;
        const Nearest<T> nearest(view_as<T>(slice(*anchors, others)), others.begin, slack);
        const double work = (view.dim + 4.0) * (others.size() + 32);
        call.parallel_ranges(view.count, Panel<T>::kGroupRows, work, [&](auto begin, auto end) {
          const int64_t at = own.begin + begin;
          nearest.run(call, view.slice(begin, end), s + at, labels + at);
        });
      });
    });
  });
}

}  // namespace hypcore
