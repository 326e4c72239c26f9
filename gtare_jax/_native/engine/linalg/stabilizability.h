// Find a pole that no feedback can move to where it is stable: an s, not stable, at which [A - sI,
// B] loses rank (the Popov-Belevitch-Hautus test; Hautus, 1969).
#pragma once

#include <algorithm>
#include <cmath>

#include "linalg/cayley.h"
#include "linalg/singular.h"

namespace gtare {

constexpr int kSearchSteps = 30;
constexpr int kSearchSetbacks = 3;
constexpr int kSubspace = 8;
constexpr int kRootSweeps = 40;
constexpr int kScalings = 4;
constexpr double kIdentityShare = 0.1;

// The eigenvalues of a small M with a norm near 1, to few digits. The Faddeev-LeVerrier recursion
// gives the characteristic polynomial, and the Durand-Kerner iteration its roots.
template <class V>
Column<Complex<V>, int> rough_poles(const Matrix<V, int>& M) {
  using Z = Complex<V>;
  const int k = M.rows;
  auto N = identity<V>(k);
  const auto coefficients = column(k, [&](int order) {
    N = mul(M, N);
    const V coefficient = -trace(N) / (order + 1);
    N = shifted(std::move(N), coefficient);
    return coefficient;
  });
  // A spiral has no symmetry that the roots could get stuck in.
  Z power = 1;
  auto roots = column(k, [&](int /*i*/) { return power = power * Z(0.4, 0.8); });
  for (int sweep = 0; sweep < kRootSweeps; ++sweep) {
    roots = column(k, [&](int i) {
      Z value = 1, slope = 1;
      for (int j = 0; j < k; ++j) {
        value = multiply_add(value, roots[i], Z(coefficients[j]));
        if (j != i) slope = slope * (roots[i] - roots[j]);
      }
      return roots[i] - where(is_zero(value), Z(0), value / slope);
    });
  }
  return roots;
}

// The point nearest to s with Re s >= 0, or in discrete time with |1 + hs| >= 1.
template <class V>
Complex<V> nearest_unstable(Complex<V> s, Step<V> step) {
  using Z = Complex<V>;
  if (!step.discrete) return {maximum(s.real, 0), s.imag};
  const Z z = Z(1) + Z(step.h) * s, outwards = where(is_zero(z), Z(1), z * Z(1 / abs(z)));
  return s - outwards * Z(minimum(2 * s.real + step.h * squared_abs(s), 0) / (1 + abs(z)));
}

// The least relative change of the pencil's entries that makes w' a left null vector at an s that
// is not stable. `sizes` holds what the change of each entry is relative to.
template <class V>
V backward_error(const Matrix<Complex<V>, int>& pencil, const Matrix<V, int>& sizes, Step<V> step,
                 const Column<Complex<V>, int>& w) {
  using Z = Complex<V>;
  const int n = w.rows;
  const auto size = [](Z z) { return abs(z.real) + abs(z.imag); };
  const auto image = column(
      pencil.columns, [&](int j) { return sum(n, [&](int i) { return w[i] * pencil(i, j); }); });
  const auto terms = column(pencil.columns, [&](int j) {
    return sum(n, [&](int i) { return size(w[i]) * sizes(i, j); });
  });
  V least = HUGE_VAL;
  Z s = 0;
  for (int j = 0; j < n; ++j) {
    const V slack = terms[j] / size(w[j]);
    s = where(slack < least, image[j] / w[j], s);
    least = where(slack < least, slack, least);
  }
  s = nearest_unstable(s, step);
  const auto errors = column(pencil.columns, [&](int j) {
    return ratio(size(j < n ? image[j] - s * w[j] : image[j]), terms[j]);
  });
  return where((least < HUGE_VAL) & is_finite(errors), largest(errors), HUGE_VAL);
}

// A bound on the relative change of each entry of A and B that makes the pair unstabilizable. P is
// largest along the modes that are hardest to stabilize. The search ends under `goal`.
template <class V>
V distance_to_unstabilizable(Matrix<V, int> A, const Matrix<V, int>& B, Step<V> step,
                             const Matrix<V, int>& P, Flag<V> active, V goal) {
  using Z = Complex<V>;
  const int n = A.rows, width = n + B.columns;
  const V unit = or_one(power_of_two(norm(A)));
  step.h = step.h * unit;
  A = 1 / unit * A;
  const auto lengths = column(B.columns, [&](int j) {
    return or_one(power_of_two(sum(n, [&](int i) { return abs(B(i, j)); })));
  });
  const auto pencil = tabulate(
      n, width, [&](int i, int j) { return Z(j < n ? A(i, j) : B(i, j - n) / lengths[j - n]); });
  const auto sizes = shifted(entrywise([](Z x) { return abs(x.real); }, pencil),
                             step.discrete ? kIdentityShare / step.h : V(0));
  const double small = std::pow(V::kEpsilon, 0.25);

  const auto W = dominant_subspace(P, kSubspace), ritz = mul(W, mul(A, t(W)));
  const auto starts = Z(norm(ritz)) * rough_poles(1 / or_one(norm(ritz)) * ritz);
  V least = 1;
  for (int start = 0; start < starts.rows; ++start) {
    Z next = starts[start];
    auto left = ones<Z>(n), right = ones<Z>(width), u = left;
    Flag<V> hopeful = active;
    for (int scaling = 0; scaling < kScalings; ++scaling) {
      hopeful = hopeful & (least > goal);
      if (!any(hopeful)) break;
      Z s = next;
      V value = HUGE_VAL, setbacks = 0;
      Flag<V> running = hopeful;
      for (int k = 0; k < kSearchSteps; ++k) {
        running = running & is_finite(s) & (setbacks < kSearchSetbacks) & (value > V::kEpsilon);
        if (!any(running)) break;
        s = nearest_unstable(s, step);
        const auto found = least_singular(scaled(left, shifted(pencil, -s), right));
        const Z slope = sum(
            n, [&](int i) { return conj(found.left[i]) * left[i] * right[i] * found.right[i]; });
        const Flag<V> better = running & (found.value < value);
        update(better, u, found.left);
        next = where(better, s, next);
        s += Z(found.value) / slope;
        setbacks += count<V>(found.value > value / 2);
        value = where(better, found.value, value);
      }
      hopeful = hopeful & (value < small);
      const auto w =
          column(n, [&](int i) { return where(abs(u[i]) < small, Z(0), conj(u[i]) * left[i]); });
      update(hopeful, least, minimum(least, backward_error(pencil, sizes, step, w)));

      auto rows = column(n, [&](int i) { return maximum(abs(u[i]), V::kEpsilon) * left[i].real; });
      rows = 1 / largest(rows) * rows;
      left = entrywise([](V x) { return Z(x); }, rows);
      right = column(width, [&](int j) {
        return Z(1 / or_one(sum(n, [&](int i) { return rows[i] * sizes(i, j); })));
      });
    }
  }
  return least;
}

}  // namespace gtare
