// The Riccati equation. docs/equation.md has the notation.
#pragma once

#include <tuple>
#include <utility>

#include "linalg/lyapunov.h"
#include "primitives/elimination.h"

namespace gtare {

// A stack of games with the two players side by side. S, C and D may be absent.
template <class V, class N>
struct Equation {
  Matrix<V, N> A;
  Matrix<V, N, int> B;
  Matrix<V, N> Q;
  Matrix<V, int> R;
  Matrix<V, int, N> S, C;
  Matrix<V, int> D;
  Step<V> step;
  int maximizers;  // how many of the inputs are player 1's; negative for no condition on signs

  // Whether R(P) equals R for every P.
  [[nodiscard]] bool has_fixed_weight() const { return !D.present() && !step.discrete; }
};

template <class V, class N>
Equation<V, N> abs(const Equation<V, N>& eq) {
  return {abs(eq.A), abs(eq.B), abs(eq.Q), abs(eq.R),    abs(eq.S),
          abs(eq.C), abs(eq.D), eq.step,   eq.maximizers};
}

// The equation linearized at P.
template <class V, class N>
struct Linearization {
  Matrix<V, N> P;
  Matrix<V, int, N> K;
  Matrix<V, int> R, R_inverse;
  Lyapunov<V, N> L;
  Matrix<V, N> G;
  Matrix<V, N> decay;  // has the symmetric part -L(P)
  Magnitude<V> size, residual;
  Magnitude<V> gain_error;  // |S(P) + R(P) K|
};

template <class V, class N>
void update(Flag<V> flag, Linearization<V, N>& point, Linearization<V, N> other) {
  update(flag, point.P, std::move(other.P));
  update(flag, point.K, std::move(other.K));
  update(flag, point.R, std::move(other.R));
  update(flag, point.R_inverse, std::move(other.R_inverse));
  update(flag, point.L.A, std::move(other.L.A));
  update(flag, point.L.C, std::move(other.L.C));
  update(flag, point.G, std::move(other.G));
  update(flag, point.decay, std::move(other.decay));
  point.gain_error = where(flag, other.gain_error, point.gain_error);
  point.size = where(flag, other.size, point.size);
  point.residual = where(flag, other.residual, point.residual);
}

// B'X (I + hA) + sum D'XC, for symmetric X and the A and C of a closed loop.
template <class V, class N, class Loop>
Matrix<V, int, N> coupling(const Equation<V, N>& eq, const Matrix<V, N>& X, const Loop& L) {
  auto by_drift = mul(t(eq.B), X);
  if (eq.step.discrete) by_drift = mul(by_drift, L.transition());
  if (!eq.D.present()) return by_drift;
  return add_product(std::move(by_drift), t(each_channel(X, eq.D)), L.C);
}

// Whether R11 < 0, and whether R22 > 0, by more than the rounding of a singular matrix.
template <class V, class N>
std::pair<Flag<V>, Flag<V>> signs_hold(const Equation<V, N>& eq, const Matrix<V, int>& R) {
  if (eq.maximizers < 0) return {Flag<V>::all_if(true), Flag<V>::all_if(true)};
  const auto definite = [&](int first, int size, double sign) {
    auto block = tabulate(size, size, [&](int i, int j) { return sign * R(first + i, first + j); });
    for (int i = 0; i < size; ++i) block(i, i) = block(i, i) * (1 - 2 * R.rows * V::kEpsilon);
    return is_positive_definite(std::move(block));
  };
  return {definite(0, eq.maximizers, -1), definite(eq.maximizers, R.rows - eq.maximizers, 1)};
}

template <class V, class N>
Lyapunov<V, N> closed_loop(const Equation<V, N>& eq, const Matrix<V, int, N>& K) {
  return {add_product(eq.A, eq.B, K), eq.D.present() ? add_product(eq.C, eq.D, K) : eq.C, eq.step};
}

// Matrices whose sum has the symmetric part L_K(P) + Q + K'S + S'K + K'RK. At K = K(P) that is
// G(P).
template <class V, class N>
struct Terms {
  Matrix<V, N> drift;   // half of the drift's share
  Matrix<V, N> effort;  // K'RK + 2 K'S
  Matrix<V, N> noise;   // with h A'PA

  [[nodiscard]] Matrix<V, N> whole(const Matrix<V, N>& Q) const {
    const auto add = [](V q, V a, V u, V c) { return q + 2 * a + u + c; };
    return symmetric(entrywise(add, Q, drift, effort, noise));
  }
  [[nodiscard]] Magnitude<V> size(const Matrix<V, N>& Q) const {
    const auto add = [](V q, V a, V u, V c) {
      return square(abs(q) + 2 * abs(a) + abs(u) + abs(c));
    };
    return sqrt(total(add, Q, drift, effort, noise));
  }
};

template <class V, class N>
Terms<V, N> terms(const Equation<V, N>& eq, const Matrix<V, N>& P, const Matrix<V, int, N>& K,
                  const Matrix<V, int, N>& RK, const Lyapunov<V, N>& L) {
  Terms<V, N> parts{
      mul(P, L.A), eq.S.present() ? mul(t(K), RK + 2 * eq.S) : symmetric_product(t(K), RK),
      L.C.present() ? symmetric_product(t(L.C), each_channel(P, L.C)) : zeros<V>(P.rows, P.rows)};
  if (eq.step.discrete) {
    parts.noise = add_symmetric_product(std::move(parts.noise), t(L.A), eq.step.h * parts.drift);
  }
  return parts;
}

// S(P) and R(P).
template <class V, class N>
std::pair<Matrix<V, int, N>, Matrix<V, int>> weights_at(const Equation<V, N>& eq,
                                                        const Matrix<V, N>& P) {
  auto S = mul(t(eq.B), P);
  auto R = eq.R;
  if (eq.step.discrete) {
    R = add_symmetric_product(std::move(R), eq.step.h * S, eq.B);
    S = mul(S, shifted(eq.step.h * eq.A, 1));
  }
  if (eq.D.present()) {
    const auto PD = each_channel(P, eq.D);
    S = add_product(std::move(S), t(PD), eq.C);
    R = add_symmetric_product(std::move(R), t(eq.D), PD);
  }
  if (eq.S.present()) S = S + eq.S;
  return {std::move(S), std::move(R)};
}

// Evaluates the equation at P, reusing what does not depend on P from the `last` point, if any.
template <class V, class N>
Linearization<V, N> linearize(const Equation<V, N>& eq, Matrix<V, N> P,
                              const Linearization<V, N>* last) {
  auto [S, R] = weights_at(eq, P);
  auto R_inverse = last != nullptr && eq.has_fixed_weight() ? last->R_inverse : inverse(R);
  auto K = -1 * mul(R_inverse, S);
  auto L = closed_loop(eq, K);
  const auto RK = mul(R, K);
  const auto parts = terms(eq, P, K, eq.has_fixed_weight() ? RK : mul(eq.R, K), L);
  auto G = parts.whole(eq.Q);
  auto decay = entrywise([](V a, V c) { return -2 * a - c; }, parts.drift, parts.noise);
  const auto size = parts.size(eq.Q), residual = ratio(norm(G), size);
  return {std::move(P), std::move(K), std::move(R),     std::move(R_inverse),
          std::move(L), std::move(G), std::move(decay), size,
          residual,     norm(S + RK)};
}

// `linearize` at P = 0, where most terms vanish.
template <class V, class N>
Linearization<V, N> linearize_at_zero(const Equation<V, N>& eq) {
  const N n = eq.A.rows;
  const auto zero = zeros<V>(n, n);
  auto R_inverse = inverse(eq.R);
  if (!eq.S.present()) {
    const V size = norm(eq.Q);
    auto L = Lyapunov<V, N>{eq.A, eq.C, eq.step};
    return {zero, zeros<V>(eq.R.rows, n), eq.R, std::move(R_inverse), std::move(L), eq.Q, zero,
            size, ratio(size, size),      0};
  }
  auto K = -1 * mul(R_inverse, eq.S);
  auto L = closed_loop(eq, K);
  const auto RK = mul(eq.R, K);
  const Terms<V, N> parts{zero, mul(t(K), RK + 2 * eq.S), zero};
  auto G = parts.whole(eq.Q);
  const V size = parts.size(eq.Q), residual = ratio(norm(G), size);
  return {zero, std::move(K), eq.R,     std::move(R_inverse), std::move(L), std::move(G),
          zero, size,         residual, norm(eq.S + RK)};
}

// What follows are the first-order changes of the terms, which Python gets by differentiation.

// The change of L(X) when the drift and the noise of L change by those of dL.
template <class V, class N, class Loop>
Matrix<V, N> change_of(const Loop& L, const Lyapunov<V, N>& dL, const Matrix<V, N>& X) {
  auto half = mul(X, dL.A);
  if (L.step.discrete) half = mul(t(L.transition()), half);
  if (L.C.present()) half = add_product(std::move(half), t(L.C), each_channel(X, dL.C));
  return symmetric(2 * half);
}

// The changes of G(P) and of S(P) + R(P) K for a change of the equation.
template <class V, class N, class Point>
std::pair<Matrix<V, N>, Matrix<V, int, N>> residual_changes(const Equation<V, N>& eq,
                                                            const Equation<V, N>& change,
                                                            const Point& point) {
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

// The adjoint of `residual_changes`, from the cotangents of its results. The first is symmetric.
template <class V, class Point>
Equation<V, int> residual_changes_adjoint(const Equation<V, int>& eq, const Point& point,
                                          Matrix<V, int> of_G, const Matrix<V, int>& of_E) {
  const auto& [P, K, L] = std::tie(point.P, point.K, point.L);
  const auto twice = 2 * of_G;
  Equation<V, int> result{{}, {}, {}, {}, {}, {}, {}, eq.step, eq.maximizers};
  // A change of A or C acts through the closed loop alone. One of B or D acts on S(P) too.
  auto drift = twice, of_B = transposed(of_E);
  if (eq.step.discrete) {
    const auto& transition = L.transition();
    drift = add_product(mul(transition, twice), eq.B, eq.step.h * of_E);
    of_B = mul(transition, of_B);
  }
  result.A = mul(P, drift);
  result.B = add_product(mul(P, of_B), result.A, t(K));
  if (eq.C.present()) {
    auto noise = mul(L.C, twice);
    if (eq.D.present()) noise = add_product(std::move(noise), eq.D, of_E);
    result.C = each_channel(P, noise);
  }
  if (eq.D.present()) {
    result.D = add_product(each_channel(P, mul(L.C, t(of_E))), result.C, t(K));
  }
  const auto KG = mul(K, of_G), effort = KG + of_E;
  result.R = symmetric(mul(effort, t(K)));
  if (eq.S.present()) result.S = effort + KG;
  result.Q = std::move(of_G);
  return result;
}

// The adjoint of `coupling`, but for taking the symmetric part.
template <class V, class Loop>
Matrix<V, int> coupling_adjoint(const Equation<V, int>& eq, const Matrix<V, int>& N,
                                const Loop& L) {
  auto X = mul(eq.B, eq.step.discrete ? mul(N, t(L.transition())) : N);
  if (!eq.D.present()) return X;
  const auto DN = mul(eq.D, N);
  return add_product(std::move(X), wide(DN, eq.A.rows), t(wide(L.C, eq.A.rows)));
}

}  // namespace gtare
