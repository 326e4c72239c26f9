// The doubling algorithm of Chu, Fan and Lin for a noise-free Riccati equation.
#pragma once

#include <utility>

#include "cayley.h"
#include "elimination.h"
#include "norms.h"
#include "products.h"

namespace gtare {

constexpr double kShiftOffset = 0.87;

// The discrete equation X = H + E'X (I + GX)^-1 E.
template <class V, class N>
struct Pencil {
  Matrix<V, N> E, G, H;
};

// The typical size of the closed loop's poles, whose squares sum to trace(A^2 + GQ).
template <class V, class N>
Magnitude<V> estimate_rate(const Matrix<V, N>& A, const Matrix<V, N>& G, const Matrix<V, N>& Q) {
  const auto coupled = total([](V g, V q) { return abs(g * q); }, G, Q);
  return kShiftOffset * sqrt((squared_norm(A) + coupled) / static_cast<int>(A.rows));
}

// A discrete equation with the same solution, whose stable poles lie in the unit disc.
template <class V, class N>
Pencil<V, N> cayley(const Matrix<V, N>& A, const Matrix<V, N>& G, const Matrix<V, N>& Q,
                    Step<V> step, Magnitude<V> rate) {
  const auto [shift, weight, offset] = cayley_for(rate, step);
  auto moved = shifted(A, -shift);
  const auto resolvent = inverse(moved);
  const auto resolved_G = mul(resolvent, G);
  const auto W = weight * inverse(add_product(std::move(moved), t(resolved_G), Q));
  return {shifted(W, offset), symmetric_product(W, t(resolved_G)),
          symmetric_product(t(W), mul(Q, resolvent))};
}

// The stabilizing X with A'X + XA - XGX + Q = 0, or NaN where the iteration did not converge.
// In discrete time, with F = I + hA, the equation is X = hQ + F'X (I + hGX)^-1 F.
template <class V, class N>
Matrix<V, N> solve_riccati(const Matrix<V, N>& A, const Matrix<V, N>& authority,
                           const Matrix<V, N>& Q, Step<V> time, Magnitude<V> rate, Flag<V> active,
                           double tolerance, int limit) {
  auto [E, G, H] = cayley(A, authority, Q, time, rate);
  auto remainder = squared_norm(E);
  Flag<V> running = active & (remainder > tolerance);
  for (int step = 0; step < limit && any(running); ++step) {
    const auto W = inverse(shifted(mul(G, H), 1));
    const auto WE = mul(W, E);
    add_symmetric_product_where(running, H, t(E), mul(H, WE));
    // The last step seldom needs E's square, since a bound shows how small it is; and never G.
    remainder = where(running, remainder * squared_norm(WE), remainder);
    running = running & ~(remainder <= tolerance);
    if (!any(running)) break;
    auto squared = mul(E, WE);
    remainder = where(running, squared_norm(squared), remainder);
    running = running & (remainder > tolerance);
    if (!any(running)) break;
    const auto EWG = mul(E, symmetric_product(W, G));
    G = add_symmetric_product(std::move(G), EWG, t(E));
    E = std::move(squared);
  }
  return only_where(remainder <= tolerance, std::move(H), NAN);
}

}  // namespace gtare
