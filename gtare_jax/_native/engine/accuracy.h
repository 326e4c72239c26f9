// How many digits of a given P are right. accuracy.py has the argument.
#pragma once

#include <cmath>

#include "pipeline.h"

namespace gtare {

constexpr double kSafety = 2;

struct Accuracy {
  Array error, condition, decay;
};

// What G(P) lost when the weights were made symmetric, and a discrete A gave up its I.
template <class V, class N>
Matrix<V, N> unstored(const Blocks& blocks, const Group<V>& group, const Scaling<V, N>& scaling,
                      const Point<V, N>& point) {
  const N n = point.P.rows;
  const int m1 = blocks.B1.columns, m = point.K.rows;
  const auto A = group.reader(blocks.A), Q = group.reader(blocks.Q);
  const auto R11 = group.reader(blocks.R11), R22 = group.reader(blocks.R22);
  const auto halves = [](const auto& M, int i, int j) {
    return lost(M(i, j) * 0.5, M(j, i) * 0.5);
  };
  const auto dQ = tabulate(n, n, [&](int i, int j) { return halves(Q, i, j); });
  const auto dR = tabulate(m, m, [&](int i, int j) {
    if ((i < m1) != (j < m1)) return V(0);
    return i < m1 ? halves(R11, i, j) : halves(R22, i - m1, j - m1);
  });
  auto G = add_product(scaled(scaling.state, dQ, scaling.state), t(point.K),
                       mul(scaled(scaling.input, dR, scaling.input), point.K));
  if (point.L.step.discrete) {
    const auto dA = column(n, [&](int i) { return 2 * lost(A(i, i), V(-1)); });
    const auto PdA = tabulate(n, n, [&](int i, int j) { return point.P(i, j) * dA[j]; });
    const auto F = point.L.transition();
    G = add_product(std::move(G), t(F), PdA);
  }
  return 1 / scaling.rate * symmetric(std::move(G));
}

// The least y that covers the residual E and the curvature at Z + yX. NaN if none does.
template <class V, class N>
V remainder(const Equation<V, N>& eq, const Point<V, N>& point, const Column<V, N>& state,
            const Matrix<V, N>& X, const Matrix<V, N>& Z, V E) {
  const auto size = [&](const Matrix<V, N>& M) { return norm(scaled(state, M, state)); };
  const auto N_X = coupling(eq, X, point.L), N_Z = coupling(eq, Z, point.L);
  const auto weighted = mul(t(N_X), point.R_inverse);
  const V XX = size(mul(weighted, N_X)), XZ = size(mul(weighted, N_Z));
  const V fixed = E + size(mul(mul(t(N_Z), point.R_inverse), N_Z)), room = 1 - 2 * XZ;
  return where(room > 0, 2 * fixed / (room + sqrt(square(room) - 4 * XX * fixed)), NAN);
}

// The P to judge stands in the place of P0.
template <class V, class N>
void judge(const Blocks& blocks, const Accuracy& results, const Group<V>& group, N n) {
  auto eq = assemble(blocks, group, n, true);
  const auto scaling = balance(eq);
  eq = in_units(eq, scaling);
  const auto P = scaled(scaling.state, tabulate(n, n, group.reader(blocks.P0)), scaling.state);
  const auto point = linearize<V, N>(eq, symmetric(P), nullptr, true);

  const auto [w, rounding] = rounding_bound(sensitivity(eq, point));
  const auto per_state = entrywise([](V x) { return sqrt(x); }, w), state = reciprocal(per_state);
  const auto L = point.L.in_units(state);
  const auto G = scaled(state, point.G + unstored(blocks, group, scaling, point), state);
  const double root_n = std::sqrt(double{1} * n);

  const auto witness = solve(L, shifted(zeros<V>(n, n), 1), V(kRough / root_n));
  const V loss = L.size() * norm(witness.X);
  const V margin = 1 - root_n * witness.error - V::kEpsilon * loss;
  const Flag<V> stable = is_positive_definite(witness.X) & (margin > 0);
  auto X = 1 / margin * witness.X;
  const V decay = where(stable, scaling.rate / sqrt(norm(mul(X, X))), 0);

  const auto newton = solve(L, only_where(stable, G), minimum(1 / loss, kRough));
  const V spread = largest(w) * largest(reciprocal(w));
  const V unseen = rounding * minimum(std::sqrt(V::kEpsilon) / 2 * spread, 1);
  const V E = newton.error * norm(G) + V::kEpsilon * L.size() * norm(newton.X) + unseen;
  X = scaled(per_state, X, per_state);
  const auto Z = scaled(per_state, newton.X, per_state);
  const V y = remainder(eq, point, state, X, Z, E);

  const auto units = scaling.user_units();
  const auto for_user = [&](const Matrix<V, N>& M) { return norm(scaled(units, M, units)); };
  const V off = for_user(point.P - P + Z), reach = for_user(X), size = for_user(point.P + Z);
  const auto [maximizer, minimizer] = signs_hold(eq, point.R);
  const Flag<V> near = stable & maximizer & minimizer & (y * reach <= size);
  const V bound = kSafety * ratio(off + y * reach, size - y * reach) + V::kEpsilon;
  const V error = where(near, bound, HUGE_VAL);
  const V condition = where(near, ratio(2 * rounding / V::kEpsilon * reach, size), HUGE_VAL);
  group.write(results.error, &error);
  group.write(results.condition, &condition);
  group.write(results.decay, &decay);
}

}  // namespace gtare
