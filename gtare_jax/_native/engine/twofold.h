// Matrix sums and products with half as many digits again as the working type.
#pragma once

#include <cmath>

#include "products.h"

namespace gtare {

// The unevaluated sum of two matrices.
template <class V>
struct Twofold {
  Matrix<V, int> high, low;

  template <class Source>
  static Twofold of(const Source& X) {
    const int rows = X.rows, columns = X.columns;
    return {tabulate(rows, columns, [&](int i, int j) { return X(i, j); }),
            zeros<V>(rows, columns)};
  }

  // In working precision, in a matrix of the type and the shape of `like`.
  template <class Like>
  [[nodiscard]] Like rounded(const Like& like) const {
    return entrywise([](V /*shape*/, V a, V b) { return a + b; }, like, high, low);
  }

  [[nodiscard]] Twofold transposed() const { return {of(t(high)).high, of(t(low)).high}; }

  // The same entries, in the same order, in `rows` rows.
  [[nodiscard]] Twofold regrouped(int rows) && {
    high.columns = low.columns = static_cast<int>(high.size() / rows);
    high.rows = low.rows = rows;
    return std::move(*this);
  }
};

// X rounded to `bits` binary digits below the largest entry of each row, or of each column.
template <bool ByRows, class V>
Matrix<V, int> head(const Matrix<V, int>& X, int bits) {
  auto most = zeros<V>(ByRows ? X.rows : X.columns, 1);
  for (int i = 0; i < X.rows; ++i) {
    for (int j = 0; j < X.columns; ++j) {
      V& line = most[ByRows ? i : j];
      line = where(abs(X(i, j)) > line, abs(X(i, j)), line);
    }
  }
  // The sum with a number this large has no digits below those that are wanted.
  const V factor = std::ldexp(1.5, V::kMantissa + 1 - bits);
  const auto large = entrywise([=](V x) { return power_of_two(x) * factor; }, most);
  return tabulate(X.rows, X.columns, [&](int i, int j) {
    return (X(i, j) + large[ByRows ? i : j]) - large[ByRows ? i : j];
  });
}

// What rounding takes from a + b.
template <class V>
V lost(V a, V b) {
  const V high = a + b, b_kept = high - a;
  return (a - (high - b_kept)) + (b - b_kept);
}

template <class V>
Twofold<V> add(const Twofold<V>& A, const Twofold<V>& B) {
  const auto low = [](V a, V b, V a_low, V b_low) { return lost(a, b) + (a_low + b_low); };
  return {A.high + B.high, entrywise(low, A.high, B.high, A.low, B.low)};
}

template <class V>
Twofold<V> mul(const Twofold<V>& A, const Twofold<V>& B) {
  // The products of two heads, and every partial sum of them, must fit the mantissa.
  const int carry_bits = static_cast<int>(std::ceil(std::log2(std::max(A.high.columns, 1))));
  const int bits = (V::kMantissa + 1 - carry_bits) / 2;
  const auto a_head = head<true>(A.high, bits), b_head = head<false>(B.high, bits);
  const auto tail = [](V high, V kept, V low) { return (high - kept) + low; };
  const auto a_tail = entrywise(tail, A.high, a_head, A.low);
  const auto b_tail = entrywise(tail, B.high, b_head, B.low);
  return {mul(a_head, b_head), add_product(mul(a_head, b_tail), a_tail, B.high + B.low)};
}

}  // namespace gtare
