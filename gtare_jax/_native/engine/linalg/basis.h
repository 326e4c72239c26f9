// A change of basis that makes a quadratic form diagonal. basis.py says why it is needed.
#pragma once

#include <cmath>
#include <utility>

#include "linalg/lyapunov.h"
#include "primitives/double_double.h"

namespace gtare {

// left X right, in working precision or in double-double. X may hold several noise channels.
template <class V>
Matrix<V, int> between(const Matrix<V, int>& left, const Matrix<V, int>& X,
                       const Matrix<V, int>& right) {
  return each_channel(left, mul(X, right));
}
template <class V>
DoubleDouble<V> between(const DoubleDouble<V>& left, const DoubleDouble<V>& X,
                        const DoubleDouble<V>& right) {
  return mul(left, mul(X, right).regrouped(left.high.rows)).regrouped(X.high.rows);
}

// A change of basis, x_old = T x_new.
//
// `inverse` defines it exactly, and T is its rounded inverse.
template <class V>
struct Basis {
  Matrix<V, int> T, inverse;

  static Basis unchanged(int n) { return {identity<V>(n), identity<V>(n)}; }

  // The composition of a diagonal scaling by `state` with this change of basis.
  [[nodiscard]] Basis after_scaling(const Column<V, int>& state) const {
    const auto one = ones<V>(state.rows);
    return {scaled(state, T, one), scaled(one, inverse, reciprocal(state))};
  }

  // The composition of this change of basis with a further one.
  [[nodiscard]] Basis then(const Basis& other) const {
    return {mul(T, other.T), mul(other.inverse, inverse)};
  }

  // T in double-double, by a step of Newton's method for the inverse.
  [[nodiscard]] DoubleDouble<V> double_double_T() const {
    const auto product = mul(DoubleDouble<V>::of(inverse), DoubleDouble<V>::of(T));
    return normalized(T, mul(T, shifted(-1 * product.high, 1) - product.low));
  }

  // Transforms a system to the new basis, rounding once.
  [[nodiscard]] Lyapunov<V, int> of_system(Lyapunov<V, int> L) const {
    const auto left = DoubleDouble<V>::of(inverse), right = double_double_T();
    L.A = between(left, DoubleDouble<V>::of(L.A), right).high;
    if (L.C.present()) L.C = between(left, DoubleDouble<V>::of(L.C), right).high;
    return L;
  }

  // Transforms a quadratic form to the new basis, rounding once.
  [[nodiscard]] Matrix<V, int> form(const Matrix<V, int>& X) const {
    const auto exact = double_double_T();
    return between(transposed(exact), DoubleDouble<V>::of(X), exact).high;
  }

  // Transform a quadratic form from the new basis back to the old one.
  [[nodiscard]] Matrix<V, int> old_form(const Matrix<V, int>& X) const {
    return mul(t(inverse), mul(X, inverse));
  }
};

template <class V>
void update(Flag<V> flag, Basis<V>& basis, Basis<V> other) {
  update(flag, basis.T, std::move(other.T));
  update(flag, basis.inverse, std::move(other.inverse));
}

// In each lane, the column of X whose number is `place`.
template <class V>
Column<V, int> chosen_column(const Matrix<V, int>& X, V place) {
  auto chosen = zeros<V>(X.rows, Fixed<1>{});
  for (int j = 0; j < X.columns; ++j) {
    if (any(place == j)) update(place == j, chosen, column(X.rows, [&](int i) { return X(i, j); }));
  }
  return chosen;
}

// A well-conditioned basis in which a symmetric M is diagonal, and whether it is worthwhile. It
// comes from the LDL' factorization with diagonal pivoting.
template <class V>
std::pair<Basis<V>, Flag<V>> diagonalizing(const Matrix<V, int>& form) {
  const int n = form.rows;
  const auto original = only_where(is_finite(form), form);
  auto M = original;
  auto basis = Basis<V>::unchanged(n);
  auto left = ones<V>(n);  // 0 for the rows that have been pivots
  V least = 1;             // the smallest share of its diagonal entry that a pivot kept
  for (int step = 0; step < n; ++step) {
    V size = 0, place = -1, pivot = 0, entry = 0;
    for (int i = 0; i < n; ++i) {
      const Flag<V> better = (left[i] > 0) & (abs(M(i, i)) >= size);
      size = where(better, abs(M(i, i)), size);
      place = where(better, V(i), place);
      pivot = where(better, M(i, i), pivot);
      entry = where(better, abs(original(i, i)), entry);
    }
    least = minimum(least, where(entry > 0, size / entry, 1));
    const auto of_M = chosen_column(M, place), of_T = chosen_column(basis.T, place);
    for (int i = 0; i < n; ++i) left[i] = where(place == i, 0, left[i]);
    // Only an indefinite form has larger multipliers, and they would make T ill-conditioned.
    const auto multipliers = column(n, [&](int i) {
      return where(left[i] > 0, minimum(maximum(ratio(of_M[i], pivot), -1), 1), 0);
    });
    const auto half = 0.5 * pivot * multipliers - of_M;
    for (int i = 0; i < n; ++i) {
      const V chosen = count<V>(place == i);
      for (int j = 0; j < n; ++j) {
        M(i, j) += multipliers[i] * half[j] + half[i] * multipliers[j];
        basis.T(i, j) += -of_T[i] * multipliers[j];
        basis.inverse(i, j) += chosen * multipliers[j];
      }
    }
  }
  return {std::move(basis), least < std::pow(V::kEpsilon, 0.25)};
}

// A basis in which a finite symmetric X is diagonal, with entries near 1.
template <class V>
Basis<V> normalizing(const Matrix<V, int>& X) {
  const int n = X.rows;
  const auto basis = diagonalizing(X).first;
  const auto& T = basis.T;
  const auto form = mul(t(T), mul(X, T)), terms = mul(t(abs(T)), mul(abs(X), abs(T)));
  // An entry that is smaller than its own rounding error is scaled as if it had that error's size.
  const auto sizes =
      column(n, [&](int i) { return maximum(abs(form(i, i)), V::kEpsilon * terms(i, i)); });
  const V most = largest(sizes), floor = std::pow(V::kTiny, 0.9) * most;
  const auto scales = entrywise(
      [&](V x) { return or_one(power_of_two(1 / sqrt(where(x == 0, most, maximum(x, floor))))); },
      sizes);
  return {scaled(ones<V>(n), T, scales), scaled(reciprocal(scales), basis.inverse, ones<V>(n))};
}

}  // namespace gtare
