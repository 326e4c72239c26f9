// Inverses and tests of definiteness.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "lapack.h"
#include "products.h"
#include "stacks.h"

namespace gtare {

// Rows are exchanged only for a pivot this many times as large. Few games then need an exchange,
// which costs all lanes a pass over the matrix.
constexpr double kWorthExchanging = 8;
// A large matrix is eliminated this many columns at a time, so that most work is in products.
constexpr int kPanel = 32;
// While a matrix fits the first cache, LAPACK's calls for each column cost more than the
// arithmetic.
constexpr int kLargestUnblocked = 64;

// In each lane, exchanges line k with the line `chosen`. entry(line, place) is a reference.
template <class V, class Entry>
void exchange(int n, int k, V chosen, Entry entry) {
  if (all(chosen == k)) return;
  for (int line = k + 1; line < n; ++line) {
    const Flag<V> wanted = chosen == line;
    for (int place = 0; place < n && any(wanted); ++place) {
      const auto first = entry(k, place), second = entry(line, place);
      entry(k, place) = where(wanted, second, first);
      entry(line, place) = where(wanted, first, second);
    }
  }
}

template <class V, class N>
Matrix<V, N> gauss_jordan(Matrix<V, N> M) {
  const N n = M.rows;
  Column<Magnitude<V>, N> chosen(n, {});
  for (int k = 0; k < n; ++k) {
    Magnitude<V> best = kWorthExchanging * abs(M(k, k)), place = k;
    for (int i = k + 1; i < n; ++i) {
      const Flag<V> better = abs(M(i, k)) > best;
      if (!any(better)) continue;
      best = where(better, abs(M(i, k)), best);
      place = where(better, i, place);
    }
    chosen[k] = place;
    exchange(n, k, place, [&](int i, int j) -> V& { return M(i, j); });

    V* __restrict pivot_row = &M(k, 0);
    const V scale = 1 / std::exchange(pivot_row[k], 1);
    for (int j = 0; j < n; ++j) pivot_row[j] = pivot_row[j] * scale;
    for (int i = 0; i < n; ++i) {
      if (i == k) continue;
      V* __restrict row = &M(i, 0);
      const V factor = -std::exchange(row[k], 0);
      for (int j = 0; j < n; ++j) row[j] = multiply_add(factor, pivot_row[j], row[j]);
    }
  }
  for (int k = n - 1; k >= 0; --k) {
    exchange(n, k, chosen[k], [&](int j, int i) -> V& { return M(i, j); });
  }
  return M;
}

// The same with blocks for entries. LAPACK chooses each panel's pivots and inverts their block.
template <class V>
Matrix<V, int> block_gauss_jordan(Matrix<V, int> M) {
  const auto& routines = lapack<typename V::Scalar>;
  const int n = M.rows;
  Buffer<int> origins(n);
  int* origin = origins.data();
  std::iota(origin, origin + n, 0);
  for (int k = 0; k < n; k += kPanel) {
    const int width = std::min(kPanel, n - k), height = n - k;
    auto factors = tabulate(width, height, [&](int j, int i) { return M(k + i, k + j); });
    std::array<int, kPanel> pivots{};
    std::array<V, kPanel> work{};
    int singular = 0;
    routines.getf2(&height, &width, factors.data(), &height, pivots.data(), &singular);
    if (singular != 0) return only_where(Flag<V>{}, std::move(M), NAN);
    for (int j = 0; j < width; ++j) {
      const int other = k + std::clamp(std::exchange(pivots[j], j + 1) - 1, j, height - 1);
      if (other != k + j) std::swap_ranges(&M(k + j, 0), &M(k + j, 0) + n, &M(other, 0));
      std::swap(origin[k + j], origin[other]);
    }
    routines.getri(&width, factors.data(), &height, pivots.data(), work.data(), &width, &singular);

    // Take out the cross through the pivots, with I in their place, and add column / pivot * row.
    auto column = tabulate(n, width, [&](int i, int j) { return -std::exchange(M(i, k + j), 0); });
    auto row = tabulate(width, n, [&](int i, int j) { return std::exchange(M(k + i, j), 0); });
    for (int i = 0; i < width; ++i) {
      for (int j = 0; j < width; ++j) row(i, k + j) = column(k + i, j) = i == j ? 1 : 0;
    }
    const View<V, int, int> inverse{factors.data(), width, width, 1, height};
    M = add_product(std::move(M), column, mul(inverse, row));
  }
  Matrix<V, int> result(n, n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < n; ++j) result(i, origin[j]) = M(i, j);
  }
  return result;
}

template <class V, class N>
Matrix<V, N> inverse(Matrix<V, N> M) {
  if (M.rows == 2) {
    // Cramer's rule needs no pivot and one division.
    const V a = M(0, 0), b = M(0, 1), c = M(1, 0), d = M(1, 1), scale = 1 / (a * d - b * c);
    M(0, 0) = d * scale, M(0, 1) = -b * scale, M(1, 0) = -c * scale, M(1, 1) = a * scale;
    return M;
  }
  if constexpr (V::kLanes == 1) {
    if (M.rows > kLargestUnblocked) return block_gauss_jordan(std::move(M));
  }
  return gauss_jordan(std::move(M));
}

// Whether a symmetric matrix has a Cholesky factor. One with no rows has.
template <class V, class N>
Flag<V> is_positive_definite(Matrix<V, N> M) {
  const int n = M.rows;
  Flag<V> positive = Flag<V>::all_if(true);
  for (int first = 0; first < n && any(positive); first += kPanel) {
    const int end = std::min(first + kPanel, n);
    Column<V, N> scale(M.rows, {});
    for (int k = first; k < end; ++k) {
      positive = positive & (M(k, k) > 0) & is_finite(M(k, k));
      scale[k] = -1 / M(k, k);
      const V* __restrict pivot_row = &M(k, 0);
      for (int i = k + 1; i < end; ++i) {
        V* __restrict row = &M(i, 0);
        const V factor = scale[k] * pivot_row[i];
        for (int j = i; j < n; ++j) row[j] += factor * pivot_row[j];
      }
    }
    if (end == n) break;
    const View<V, int, int> panel{&M(first, end), end - first, n - end, n, 1};
    const auto factors = tabulate(panel.rows, panel.columns,
                                  [&](int k, int j) { return scale[first + k] * panel(k, j); });
    multiply({&M(end, end), n, true, true}, t(factors), panel);
  }
  return positive;
}

}  // namespace gtare
