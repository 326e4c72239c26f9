// How many digits of a given P are right. accuracy.py has the argument.
#pragma once

#include <cmath>

#include "pipeline.h"

namespace gtare {

constexpr double kSafety = 2;

struct Accuracy {
  Array error, condition, decay;
};

// The least y that covers the residual E and the curvature at Z + yX. NaN if none does.
template <class V, class N>
V remainder(const Equation<V, N>& eq, const AccuratePoint<V, N>& point, const Column<V, N>& state,
            const Matrix<V, N>& X, const Matrix<V, N>& Z, V E) {
  const auto size = [&](const Matrix<V, N>& M) { return norm(scaled(state, M, state)); };
  const auto N_X = coupling(eq, X, point.L), N_Z = coupling(eq, Z, point.L) + point.gain_residual;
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
  const auto point =
      linearize_accurately(eq, lost_in_assembly(blocks, group, scaling), symmetric(P));

  const auto rounding = rounding_at(abs(eq), point);
  const auto L = point.L.in_units(rounding.state);
  const auto G = rounding.in_units(point.G);
  const double root_n = std::sqrt(double{1} * n);

  const auto proof = solve(L, shifted(zeros<V>(n, n), 1), V(kRough / root_n));
  const V loss = L.size() * norm(proof.X);
  const V margin = 1 - root_n * proof.error - V::kEpsilon * loss;
  const Flag<V> stable = is_positive_definite(proof.X) & (margin > 0);
  auto X = 1 / margin * proof.X;
  const V decay = where(stable, scaling.rate / sqrt(norm(mul(X, X))), 0);

  const auto newton = solve(L, only_where(stable, G), minimum(1 / loss, kRough));
  const V E = newton.error * norm(G) + V::kEpsilon * L.size() * norm(newton.X) + rounding.unseen();
  X = rounding.from_units(X);
  const auto Z = rounding.from_units(newton.X);
  const V y = remainder(eq, point, rounding.state, X, Z, E);

  const auto units = scaling.user_units();
  const auto for_user = [&](const Matrix<V, N>& M) { return norm(scaled(units, M, units)); };
  const V off = for_user(point.P - P + Z), reach = for_user(X), size = for_user(point.P + Z);
  const auto [maximizer, minimizer] = signs_hold(eq, point.R);
  const Flag<V> near = stable & maximizer & minimizer & (y * reach <= size);
  const V bound = kSafety * ratio(off + y * reach, size - y * reach) + V::kEpsilon;
  const V error = where(near, bound, HUGE_VAL);
  const V condition = where(near, ratio(2 * rounding.bound / V::kEpsilon * reach, size), HUGE_VAL);
  group.write(results.error, &error);
  group.write(results.condition, &condition);
  group.write(results.decay, &decay);
}

}  // namespace gtare
