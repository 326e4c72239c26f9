// The equation at P, beyond working precision.
#pragma once

#include <utility>

#include "equation.h"
#include "twofold.h"

namespace gtare {

// What the rounded A, Q and R of an equation leave out of the user's game.
template <class V, class N>
struct Lost {
  Matrix<V, N> A, Q;
  Matrix<V, int> R;
};

template <class V, class N>
struct AccuratePoint : Point<V, N> {
  Twofold<V> gain;                  // K in double-double
  Matrix<V, int, N> gain_residual;  // S(P) + R(P) K
};

// `linearize` in double-double, from any gain whose S(P) + R(P) K is about `missed`. The residual
// is that under the better gain K: with E = S(P) + R(P) K, it is G(P) + E' R(P)^-1 E.
template <class V, class N>
AccuratePoint<V, N> linearize_accurately(const Equation<V, N>& eq, const Lost<V, N>& lost,
                                         Matrix<V, N> P, Twofold<V> gain,
                                         const Matrix<V, int, N>& missed) {
  auto R = eq.has_fixed_weight() ? eq.R : weights_at(eq, P).second;
  auto R_inverse = inverse(R);

  const auto of = [](const auto& X) { return Twofold<V>::of(X); };
  const auto with = [&](const auto& X, const auto& low) {
    return Twofold<V>{of(X).high, of(low).high};
  };
  const auto times = [](V factor, const Twofold<V>& X) {
    return Twofold<V>{factor * X.high, factor * X.low};
  };
  gain = add(gain, of(-1 * mul(R_inverse, missed)));
  auto K = gain.rounded(missed);
  const auto value = of(P);
  const auto A_K = add(with(eq.A, lost.A), mul(of(eq.B), gain)), PA = mul(value, A_K);
  auto E = mul(with(eq.R, lost.R), gain);
  if (eq.S.present()) E = add(E, of(eq.S));
  const auto effort = mul(gain.transposed(), eq.S.present() ? add(E, of(eq.S)) : E);
  auto whole = add(add(with(eq.Q, lost.Q), times(2, PA)), effort);
  E = add(E, mul(of(t(eq.B)), eq.step.discrete ? add(value, times(eq.step.h, PA)) : value));
  if (eq.step.discrete) whole = add(whole, mul(A_K.transposed(), times(eq.step.h, PA)));
  Lyapunov<V, N> L{A_K.rounded(eq.A), eq.C, eq.step};
  if (eq.C.present()) {
    auto C_K = eq.D.present() ? add(of(eq.C), mul(of(eq.D), gain)) : of(eq.C);
    L.C = C_K.rounded(eq.C);
    const auto transposed = C_K.transposed();
    const auto PC = mul(value, std::move(C_K).regrouped(P.rows)).regrouped(eq.C.rows);
    whole = add(whole, mul(transposed, PC));
    if (eq.D.present()) E = add(E, mul(of(t(eq.D)), PC));
  }
  auto gain_residual = E.rounded(K);
  auto G = 0.5 * add(whole, whole.transposed()).rounded(P);
  const V size = terms(eq, P, K, mul(eq.R, K), L).size(eq.Q), residual = ratio(norm(G), size);
  const V gain_error = norm(gain_residual);
  auto decay = zeros<V>(P.rows, P.rows);
  return {{std::move(P), std::move(K), std::move(R), std::move(R_inverse), std::move(L),
           std::move(G), std::move(decay), size, residual, gain_error},
          std::move(gain),
          std::move(gain_residual)};
}

template <class V, class N>
AccuratePoint<V, N> linearize_accurately(const Equation<V, N>& eq, const Lost<V, N>& lost,
                                         const Matrix<V, N>& P) {
  return linearize_accurately(eq, lost, P, Twofold<V>::of(zeros<V>(eq.R.rows, P.rows)),
                              weights_at(eq, P).first);
}

}  // namespace gtare
