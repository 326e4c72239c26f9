// The changes of a root for a change of its equation, and a root at which they are accurate.
#pragma once

#include <cmath>
#include <tuple>
#include <utility>

#include "solver/certificate.h"

namespace gtare {

constexpr double kDerivativeDigits = 0.67;
constexpr int kPolishingSteps = 4;

// A closed loop with its own copy of I + hA, which keeps the digits of a small diagonal.
template <class V>
struct Loop : Lyapunov<V, int> {
  Matrix<V, int> F;

  [[nodiscard]] const Matrix<V, int>& transition() const { return F; }
};

// What a derivative needs of a solution.
template <class V>
struct Root {
  Matrix<V, int> P, K, R_inverse;
  Loop<V> L;
};

template <class V>
void update(Flag<V> flag, Root<V>& root, Root<V> other) {
  update(flag, root.P, std::move(other.P));
  update(flag, root.K, std::move(other.K));
  update(flag, root.R_inverse, std::move(other.R_inverse));
  update(flag, root.L.A, std::move(other.L.A));
  update(flag, root.L.C, std::move(other.L.C));
  update(flag, root.L.F, std::move(other.L.F));
}

template <class V>
Root<V> root_at(const Equation<V, int>& eq, Outcome<V, int> found) {
  auto L = closed_loop(eq, found.K);
  auto F = eq.step.discrete ? L.transition() : Matrix<V, int>{};
  Loop<V> loop{std::move(L), std::move(F)};
  return {std::move(found.P), std::move(found.K), std::move(found.R_inverse), std::move(loop)};
}

// X with L(X) + M = 0, for the closed loop or its adjoint, or NaN if the solve does not converge.
// In a new basis it is solved in the scaled `state`, and to the last digit.
template <class V>
Matrix<V, int> solve_for_derivative(const Lyapunov<V, int>& L, const Column<V, int>& state,
                                    Matrix<V, int> M, bool adjoint) {
  const V tolerance = std::pow(V::kEpsilon, state.present() ? 1 : kDerivativeDigits);
  const auto solve_with = [&](const Lyapunov<V, int>& loop) {
    if (!state.present()) return solve_at_unit_size(loop, std::move(M), tolerance);
    return solve_scaled(loop, M, adjoint ? reciprocal(state) : state, tolerance);
  };
  auto solved = adjoint ? solve_with(L.adjoint()) : solve_with(L);
  return only_where(solved.converged, std::move(solved.X), NAN);
}

// The changes of P and K. If there is a `guess` for that of P, it is only corrected.
template <class V>
std::pair<Matrix<V, int>, Matrix<V, int>> root_changes(const Equation<V, int>& eq,
                                                       const Equation<V, int>& change,
                                                       const Root<V>& root,
                                                       const Column<V, int>& state, Flag<V> wanted,
                                                       const Matrix<V, int>& guess = {}) {
  auto [dG, dE] = residual_changes(eq, change, root);
  if (guess.present()) dG = dG + root.L(guess);
  auto dP = solve_for_derivative(root.L, state, only_where(wanted, std::move(dG)), false);
  if (guess.present()) dP = dP + guess;
  auto dK = -1 * mul(root.R_inverse, dE + coupling(eq, dP, root.L));
  return {std::move(dP), std::move(dK)};
}

template <class V>
Matrix<V, int> random_like(const Matrix<V, int>& X, int seed) {
  return tabulate(X.rows, X.columns,
                  [&](int i, int j) { return V(random_factor(i * X.columns + j, seed)); });
}

// The root, as other rounding errors might have left it.
template <class V>
Root<V> shaken(const Equation<V, int>& eq, const Root<V>& root) {
  const auto errors = [](const Matrix<V, int>& X) {
    return entrywise([](V x, V factor) { return V::kEpsilon * x * factor; }, X, random_like(X, 2));
  };
  auto other = root;
  auto& [P, K, R_inverse, L] = other;
  const auto dR = symmetric(errors(weights_at(abs(eq), abs(P)).second));
  P = P + symmetric(errors(P));
  R_inverse = R_inverse + mul(R_inverse, mul(dR, R_inverse));
  for (auto* X : {&K, &L.A, &L.C, &L.F}) *X = *X + errors(*X);
  return other;
}

// Whether two roots give the same derivatives, for a random change of each of A, B, Q and R.
template <class V>
Flag<V> derivatives_agree(const Task<V, int>& task, const Root<V>& root, const Root<V>& other,
                          const Column<V, int>& state, Flag<V> active) {
  using Game = Equation<V, int>;
  const auto& origin = *task.origin;
  const V floor = std::pow(V::kEpsilon, 0.25);
  const auto P = floor * abs(origin.value(root.P)), K = floor * abs(origin.gain(root.K));
  for (const auto block : {&Game::A, &Game::B, &Game::Q, &Game::R}) {
    auto change = *origin.eq;
    for (auto* X : {&change.A, &change.B, &change.Q, &change.R, &change.S, &change.C, &change.D})
      *X = X == &(change.*block) ? random_like(*X, 0) : V(0) * *X;
    change.Q = symmetric(change.Q), change.R = symmetric(change.R);
    change = origin.change(std::move(change));
    const auto [dP, dK] = root_changes(task.eq, change, root, state, active);
    const auto [other_P, other_K] = root_changes(task.eq, change, other, state, active, dP);
    const V in_P =
        task.in_both_scalings(origin.value(dP - other_P), abs(origin.value(dP)) + P, task.scales);
    const V in_K = task.gain_error(dK - other_K, abs(origin.gain(dK)) + K);
    active = active & (maximum(in_P, in_K) <= derivative_limit<V>());
  }
  return active;
}

template <class V>
struct Polished {
  Root<V> root;
  Column<V, int> state;  // the scaling under which to solve
  Flag<V> trusted;
};

// Newton steps in double-double from a P in a new basis, until derivatives no longer depend on
// them.
template <class V>
Polished<V> polish(const Task<V, int>& task, const Equation<V, int>& low,
                   const Linearization<V, int>& start, Flag<V> active) {
  const auto& eq = task.eq;
  const auto of = [](const auto&... X) { return DoubleDouble<V>::of(X...); };
  const V h = eq.step.h;
  Polished<V> found{};
  found.state = balance_system(start.L).state;
  auto P = start.P, missed = weights_at(eq, P).first;
  auto gain = of(V(0) * missed);
  for (int step = 0; step < kPolishingSteps; ++step) {
    const auto point = linearize_accurately(eq, low, symmetric(P), gain, missed);
    const auto correction = newton_correction(task, abs(eq), point, active);
    Root<V> before{};
    before.P = point.P, before.K = point.K, before.R_inverse = point.R_inverse;
    static_cast<Lyapunov<V, int>&>(before.L) = point.L;
    if (eq.step.discrete) {
      const auto drift = add(of(eq.A, low.A), mul(of(eq.B, low.B), point.gain));
      before.L.F = add(of(identity<V>(P.rows)), h * drift).high;
    }
    P = point.P + correction.P, gain = point.gain, missed = -1 * mul(point.R, correction.K);
    auto after = before;
    after.P = P, after.K = point.K + correction.K;
    const auto moved = mul(eq.B, correction.K);
    after.L.A = after.L.A + moved;
    if (eq.D.present()) after.L.C = add_product(after.L.C, eq.D, correction.K);
    if (eq.step.discrete) after.L.F = after.L.F + h * moved;
    const Flag<V> agree = derivatives_agree(task, after, shaken(eq, before), found.state, active);
    if (step == 0) found.root = after;
    update(active, found.root, std::move(after));
    found.trusted = found.trusted | agree;
    active = active & ~agree;
    if (!any(active)) break;
  }
  return found;
}

}  // namespace gtare
