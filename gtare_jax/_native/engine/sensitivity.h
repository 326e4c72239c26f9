// What one rounding of the user's data does to P, and to the proof that its loop is stable.
// sensitivity.py has the argument.
#pragma once

#include <cmath>
#include <cstdint>
#include <utility>

#include "residual.h"
#include "task.h"

namespace gtare {

constexpr int kSamples = 4;
constexpr double kSamplePrecision = 1e-3;
constexpr double kSampleTrusted = 0.05;

// In the units `state`, one rounding of the data changes G(P) by at most `bound` times I.
template <class V, class N>
struct Rounding {
  Column<V, N> state, per_state;
  V bound;

  [[nodiscard]] Matrix<V, N> in_units(const Matrix<V, N>& M) const {
    return scaled(state, M, state);
  }
  [[nodiscard]] Matrix<V, N> from_units(const Matrix<V, N>& M) const {
    return scaled(per_state, M, per_state);
  }
  // The same bound for the error of G(P) in double-double.
  [[nodiscard]] V unseen() const { return V::kEpsilon * state.rows * bound; }
};

// `sizes` holds the magnitudes of the equation's entries.
template <class V, class N>
Rounding<V, N> rounding_at(const Equation<V, N>& sizes, const Point<V, N>& point) {
  const N n = point.P.rows;
  const auto K = abs(point.K);
  const auto P = abs(point.P);
  const auto T = terms(sizes, P, K, mul(sizes.R, K), closed_loop(sizes, K)).whole(sizes.Q) +
                 2 * point.L.hidden_rate() * P;
  const auto sums = row_sums(T);
  const V most = largest(sums), floor = most * std::pow(V::kEpsilon, 1.5);
  const auto s =
      column(n, [&](int i) { return sqrt(T(i, i) + sums[i] * (sums[i] / most) + floor); });
  const auto per_s = reciprocal(s);
  auto roots = column(n, [&](int i) {
    const V w = s[i] * sum(n, [&](int j) { return T(i, j) * per_s[j]; }) + floor;
    return where(most > 0, sqrt(w), 1);
  });
  auto state = reciprocal(roots);
  return {std::move(state), std::move(roots), where(most > 0, V(V::kEpsilon / 2), 0)};
}

// The Y with L(Y) + M = 0 for an L in the rounding's units, and its relative residual there.
template <class V, class N>
std::pair<Matrix<V, N>, V> solve_roughly(const Lyapunov<V, N>& L, const Rounding<V, N>& rounding,
                                         const Matrix<V, N>& M, Flag<V> active, double precision) {
  const auto side = only_where(active, rounding.in_units(M));
  const auto Y = solve_quickly(L, side, V(precision));
  return {symmetric(rounding.from_units(Y)), ratio(norm(L(Y) + side), norm(side))};
}

// Relative changes of P, and of a Lyapunov certificate X of its closed loop.
template <class V>
struct Sensitivity {
  V P;           // by one rounding of the data
  V X;           // by that, or by the next Newton step
  Flag<V> slow;  // whether the loop may have a pole next to the edge of stability
};

template <class V, class N>
Sensitivity<V> bounded(const Task<V, N>& task, const Equation<V, N>& sizes,
                       const Point<V, N>& point, const Rounding<V, N>& rounding,
                       const Matrix<V, N>& X, const Matrix<V, int, N>& dK) {
  const auto N_X = coupling(task.eq, X, point.L);
  const auto loop = closed_loop(sizes, abs(point.K)).in_units(rounding.state);
  const auto size = [&](const Matrix<V, N>& M) { return norm(rounding.in_units(M)); };
  const V directly = V::kEpsilon * (loop.size() + 2 * loop.hidden_rate()) * size(X);
  const V by_the_gain = 2 * size(rounding.bound * mul(mul(t(N_X), point.R_inverse), N_X));
  const V by_newton = 2 * size(mul(t(N_X), dK));
  return {task.value_error(rounding.bound * X, point), directly + by_the_gain + by_newton,
          Flag<V>::all_if(true)};
}

// Of either sign, and between 1/2 and 1 in size.
inline double random_factor(uint32_t place, uint32_t seed) {
  uint32_t bits = place * 64 + seed;
  for (int round = 0; round < 3; ++round) {
    bits *= 2654435761U;
    bits ^= bits >> 15;
  }
  const double uniform = std::ldexp(bits >> 8, -24) - 0.5;
  return uniform + (uniform < 0 ? -0.5 : 0.5);
}

// A change of each entry of the user's data by about one rounding. Sample 0 changes nothing.
template <class V, class N>
Equation<V, N> perturbation(const Equation<V, N>& eq, int sample) {
  const auto of = [size = sample > 0 ? V::kEpsilon / 2 : 0, sample](const auto& X, int block) {
    return tabulate(X.rows, X.columns, [&](int i, int j) {
      return size * random_factor(i * X.columns + j, 8 * sample + block) * X(i, j);
    });
  };
  const auto A = shifted(eq.A, eq.step.discrete ? 1 / eq.step.h : 0);
  return {of(A, 0),
          of(eq.B, 1),
          symmetric(of(eq.Q, 2)),
          symmetric(of(eq.R, 3)),
          of(eq.S, 4),
          of(eq.C, 5),
          of(eq.D, 6),
          eq.step,
          eq.maximizers};
}

// The change of L(X) when the drift and the noise of L change by those of dL.
template <class V, class N>
Matrix<V, N> change_of(const Lyapunov<V, N>& L, const Lyapunov<V, N>& dL, const Matrix<V, N>& X) {
  auto half = mul(X, dL.A);
  if (L.step.discrete) half = mul(t(L.transition()), half);
  if (L.C.present()) half = add_product(std::move(half), t(L.C), each_channel(X, dL.C));
  return symmetric(2 * half);
}

// The changes of G(P) and of S(P) + R(P) K for a change of the equation.
template <class V, class N>
std::pair<Matrix<V, N>, Matrix<V, int, N>> residual_changes(const Equation<V, N>& eq,
                                                            const Equation<V, N>& change,
                                                            const Point<V, N>& point) {
  const auto dL = closed_loop(change, point.K);
  auto dE = mul(change.R, point.K);
  if (eq.S.present()) dE = dE + change.S;
  const auto effort = mul(t(point.K), eq.S.present() ? dE + change.S : dE);
  dE = dE + coupling(change, point.P, point.L);
  if (eq.step.discrete) dE = add_product(std::move(dE), t(eq.B), eq.step.h * mul(point.P, dL.A));
  if (eq.D.present()) dE = add_product(std::move(dE), t(eq.D), each_channel(point.P, dL.C));
  return {symmetric(change.Q + effort) + change_of(point.L, dL, point.P), std::move(dE)};
}

// The change of R(P) when the equation and P change.
template <class V, class N>
Matrix<V, int> weight_change(const Equation<V, N>& eq, const Equation<V, N>& change,
                             const Matrix<V, N>& P, const Matrix<V, N>& dP) {
  auto dR = change.R;
  if (eq.step.discrete) {
    dR = add_product(std::move(dR), t(eq.B), eq.step.h * (mul(dP, eq.B) + 2 * mul(P, change.B)));
  }
  if (eq.D.present()) {
    dR =
        add_product(std::move(dR), t(eq.D), each_channel(dP, eq.D) + 2 * each_channel(P, change.D));
  }
  return symmetric(std::move(dR));
}

// From any Lyapunov certificate X, with two Lyapunov solves for each sample.
template <class V, class N>
Sensitivity<V> sampled(const Task<V, N>& task, const AccuratePoint<V, N>& point,
                       const Rounding<V, N>& rounding, const Matrix<V, N>& any_X, Flag<V> active) {
  const auto& eq = task.eq;
  const auto L = point.L.in_units(rounding.state);
  const auto solve = [&](const Matrix<V, N>& M) {
    auto [Y, missed] = solve_roughly(L, rounding, M, active, kSamplePrecision);
    return only_where(missed <= kSampleTrusted, std::move(Y), NAN);
  };
  const auto most_relative = [](const Matrix<V, N>& M, const Matrix<V, N>& to) {
    return largest(column(M.rows, [&](int i) { return ratio(M(i, i), to(i, i)); }));
  };
  // A step of inverse iteration brings out the slowest mode, however little X weighs it.
  const auto X = solve(any_X);
  const V slowness = most_relative(X, any_X) * point.L.size();
  Sensitivity<V> found{0, 0, slowness > 1 / std::sqrt(V::kEpsilon)};
  for (int sample = 0; sample <= kSamples; ++sample) {
    // Sample 0 leaves the data as they are, and takes the Newton step.
    const auto change = perturbation(eq, sample);
    const auto [dG, dE] =
        sample > 0 ? residual_changes(eq, change, point) : std::pair{point.G, point.gain_residual};
    const auto dP = solve(dG);
    const auto dK = -1 * mul(point.R_inverse, dE + coupling(eq, dP, point.L));
    auto dL = closed_loop(change, point.K);
    dL.A = add_product(std::move(dL.A), eq.B, dK);
    if (eq.D.present()) dL.C = add_product(std::move(dL.C), eq.D, dK);
    const auto dX = solve(change_of(point.L, dL, X));
    // The signs of R(P) are in doubt as soon as it changes by as much as it is.
    const auto relative = mul(point.R_inverse, weight_change(eq, change, point.P, dP));
    const V in_R = largest(column(relative.rows, [&](int i) { return relative(i, i); }));
    found.X = maximum(found.X, maximum(most_relative(dX, X), in_R));
    if (sample > 0) found.P = maximum(found.P, task.value_error(dP, point));
  }
  return found;
}

}  // namespace gtare
