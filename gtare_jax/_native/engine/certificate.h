// Decide whether P is the stabilizing solution. certificate.py has the argument.
#pragma once

#include <algorithm>
#include <cmath>

#include "equation.h"

namespace gtare {

constexpr double kLargestCurvature = 0.2;
constexpr double kPessimism = 100;
constexpr double kLargestSensitivity = 1e-2;
constexpr double kRough = 0.05;

// How close P must be. Errors are measured in the scaled units and in the user's.
template <class V, class N>
struct Tolerance {
  double rtol;
  Column<V, N> units;

  // The size of `error` against P.
  [[nodiscard]] V relative(const Matrix<V, N>& error, const Point<V, N>& point) const {
    const V floor = ratio(point.size, point.L.size()) * std::sqrt(V::kEpsilon);
    const auto P = shifted(abs(point.P), floor);
    return maximum(ratio(norm(error), norm(P)),
                   ratio(norm(scaled(units, error, units)), norm(scaled(units, P, units))));
  }
};

// Whether P is a root at all, the signs hold, and K belongs to P.
template <class V, class N>
Flag<V> is_candidate(const Equation<V, N>& eq, const Point<V, N>& point, double rtol) {
  Flag<V> holds = point.size > std::sqrt(V::kTiny) / V::kEpsilon;
  if (!all(holds)) holds = holds | (is_zero(point.P) & is_zero(point.G));
  holds = holds & (point.residual <= std::max(std::pow(V::kEpsilon, 0.25), rtol));
  if (!eq.has_fixed_weight()) {
    const auto [maximizer, minimizer] = signs_hold(eq, point.R);
    holds = holds & maximizer & minimizer;
  }
  return holds & (point.gain_error <= rtol * (norm(point.R) * norm(point.K)));
}

// The other conditions with X = P, which works wherever the running cost is positive.
template <class V, class N>
Flag<V> own_witness(const Point<V, N>& point, double rtol) {
  const V defect =
      norm(point.G) + V::kEpsilon * (norm(point.P) * point.L.size() + squared_norm(point.K));
  const V needed = defect / std::min(rtol, std::sqrt(V::kEpsilon) / 4);
  const Flag<V> decays = is_positive_definite(shifted(symmetric(point.decay), -needed));
  return any(decays) ? decays & is_positive_definite(point.P) : decays;
}

// A column w and a factor d, such that any |E| <= T eps/2 lies between -dw and dw.
template <class V, class N>
std::pair<Column<V, N>, V> rounding_bound(const Matrix<V, N>& T) {
  const N n = T.rows;
  const auto sums = column(n, [&](int i) { return sum(n, [&](int j) { return T(i, j); }); });
  const V most = largest(sums), floor = most * std::pow(V::kEpsilon, 1.5);
  const auto s =
      column(n, [&](int i) { return sqrt(T(i, i) + sums[i] * (sums[i] / most) + floor); });
  const auto per_s = reciprocal(s);
  auto w = column(n, [&](int i) {
    return where(most > 0, s[i] * sum(n, [&](int j) { return T(i, j) * per_s[j]; }) + floor, 1);
  });
  return {std::move(w), where(most > 0, V(V::kEpsilon / 2), 0)};
}

// The other conditions for an accurate G(P), from rough Lyapunov solves.
template <class V, class N>
Flag<V> examine(const Equation<V, N>& eq, const Point<V, N>& point,
                const Tolerance<V, N>& tolerance, Flag<V> active) {
  const N n = eq.A.rows;
  const auto [w, rounding] = rounding_bound(sensitivity(eq, point));
  const auto per_state = entrywise([](V x) { return sqrt(x); }, w), state = reciprocal(per_state);
  const auto L = point.L.in_units(state);
  const auto size_in_units = [&](const Matrix<V, N>& M) { return norm(scaled(state, M, state)); };

  const V precision = kRough / std::sqrt(double{1} * n);
  const auto G = only_where(active, scaled(state, point.G, state));
  auto X = solve_quickly(L, shifted(zeros<V>(n, n), count<V>(active)), precision);
  auto Z = solve_quickly(L, G, precision);
  const Flag<V> stable = proves_stability(L, X), solved = ratio(norm(L(Z) + G), norm(G)) <= kRough;
  X = scaled(per_state, X, per_state);
  Z = scaled(per_state, Z, per_state);

  // A change of P moves K, and through it L_K(X). That must be small against W.
  const auto N_X = coupling(eq, X, point.L);
  const auto weighted = mul(t(N_X), point.R_inverse);
  const V curvature = size_in_units(rounding * mul(weighted, N_X)) +
                      size_in_units(mul(weighted, coupling(eq, Z, point.L)));

  Flag<V> converged = tolerance.relative(Z, point) <= tolerance.rtol;
  // Rough steps favour the large entries of P. The later stages get the small ones right too.
  const V floor = V::kEpsilon * norm(point.P);
  for (int i = 0; i < n; ++i) {
    const V allowed = tolerance.rtol * (abs(point.P(i, i)) + floor) + rounding * X(i, i);
    converged = converged & (abs(Z(i, i)) <= kPessimism * allowed / 4);
  }
  const Flag<V> determined = tolerance.relative(rounding * X, point) <= kLargestSensitivity;
  return active & stable & (curvature <= kLargestCurvature) & solved & converged & determined;
}

}  // namespace gtare
