// Decide whether P is the stabilizing solution. certificate.py has the argument.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "sensitivity.h"

namespace gtare {

constexpr double kLargestCurvature = 0.25;
constexpr double kLargestSensitivity = 2e-3;
constexpr double kRough = 0.05;
constexpr double kCorrectionPrecision = 1e-4;

template <class V, class N>
Flag<V> is_near_root(const Task<V, N>& task, const Point<V, N>& point) {
  return point.residual <= std::max(std::pow(V::kEpsilon, 0.25), task.tolerance.rtol);
}

// Whether P is a root at all, and the signs hold.
template <class V, class N>
Flag<V> is_candidate(const Task<V, N>& task, const Point<V, N>& point) {
  Flag<V> holds = point.size > std::sqrt(V::kTiny) / V::kEpsilon;
  if (!all(holds)) holds = holds | (is_zero(point.P) & is_zero(point.G));
  holds = holds & task.active & is_near_root(task, point);
  if (task.eq.has_fixed_weight()) return holds;
  const auto [maximizer, minimizer] = signs_hold(task.eq, point.R);
  return holds & maximizer & minimizer;
}

// All the conditions with X = P, which serves wherever the running cost is positive.
template <class V, class N>
Flag<V> is_its_own_certificate(const Task<V, N>& task, const Point<V, N>& point) {
  const auto& eq = task.eq;
  const auto& tolerance = task.tolerance;
  const double eps = V::kEpsilon;
  const auto size = [](const auto& X) { return X.present() ? norm(X) : V(0); };
  const V P = norm(point.P), K = norm(point.K), B = norm(eq.B), R = largest(row_sums(abs(point.R))),
          D = size(eq.D);
  const V h = eq.step.h, A_K = norm(point.L.A), C_K = size(point.L.C), transition = 1 + h * A_K;
  const V R_inverse = largest(row_sums(abs(point.R_inverse)));

  const V drift = eps * (norm(eq.A) + B * K), noise = eps * (size(eq.C) + D * K);
  const V E =
      point.gain_error + eps * (size(eq.S) + R * K + P * B) + P * (h * B * drift + D * noise);
  const V cancelled = P * (2 * drift * (transition + h * drift) + noise * (2 * C_K + noise));
  const V loop = 2 * A_K + h * square(A_K) + square(C_K);
  const V typical = norm(point.G) + eps * (P * loop + R * square(K));
  const V worst = typical + cancelled + R_inverse * square(E);

  const V room =
      tolerance.gain * norm(scaled(task.input_units, point.K, task.units)) - R_inverse * E;
  const V lever = R_inverse * P * (B * transition + D * C_K);
  const V needed = maximum(maximum(1 / std::min(tolerance.rtol, std::sqrt(eps) / 4) * typical,
                                   ratio(worst * lever, room)),
                           1 / std::min(tolerance.acceptable, std::sqrt(eps)) * worst +
                               eps / kLargestSensitivity * P * point.L.hidden_rate());
  const Flag<V> decays =
      (room >= 0) & is_positive_definite(shifted(symmetric(point.decay), -needed));
  return any(decays) ? decays & is_positive_definite(point.P) & is_candidate(task, point) : decays;
}

// The Newton step from a point whose residuals are accurate.
template <class V, class N>
struct Correction {
  Matrix<V, N> P;
  Matrix<V, int, N> K, gain_size;
  Rounding<V, N> rounding;
  V missed;  // what it leaves of G(P), in the units of `rounding`
};

// What an exact Newton step that changes the gain by dK leaves of -G(P).
template <class V, class N>
Matrix<V, N> second_order(const Point<V, N>& point, const Matrix<V, int, N>& dK) {
  return symmetric_product(t(dK), mul(point.R, dK));
}

template <class V, class N>
Correction<V, N> newton_correction(const Task<V, N>& task, const Equation<V, N>& sizes,
                                   const AccuratePoint<V, N>& point, Flag<V> active) {
  auto rounding = rounding_at(sizes, point);
  // Far from the root, the sizes of its terms are not known yet.
  const Flag<V> near = is_near_root(task, point);
  const Rounding<V, N> units{only_where(near, rounding.state, 1),
                             only_where(near, rounding.per_state, 1), rounding.bound};
  auto [Z, missed] =
      solve_roughly(point.L.in_units(units.state), units, point.G, active, kCorrectionPrecision);
  auto dK = -1 * mul(point.R_inverse, point.gain_residual + coupling(task.eq, Z, point.L));
  const V left =
      missed * norm(units.in_units(point.G)) + norm(rounding.in_units(second_order(point, dK)));
  return {std::move(Z), std::move(dK), task.gain_size(sizes, point), std::move(rounding), left};
}

// Whether the Newton correction, with what it may have missed, is within the tolerances.
template <class V, class N>
Flag<V> is_accurate(const Task<V, N>& task, const Equation<V, N>& sizes, const Point<V, N>& point,
                    const Correction<V, N>& correction, const Matrix<V, N>& X) {
  const auto doubt = (correction.missed + correction.rounding.unseen()) * X;
  const auto gain_doubt = mul(point.R_inverse, coupling(task.eq, doubt, point.L));
  // All this needs a digit of R(P)^-1.
  const auto terms = weights_at(sizes, abs(point.P)).second;
  const Flag<V> known = V::kEpsilon * inner(abs(point.R_inverse), terms) <= kRough;
  const V step = task.value_error(correction.P, point);
  const V in_K = task.gain_error(correction.K, correction.gain_size) +
                 task.gain_error(gain_doubt, correction.gain_size);
  return known & (in_K <= task.tolerance.gain) &
         (step + task.value_error(doubt, point) <= task.tolerance.acceptable);
}

template <class V>
Flag<V> is_robust(const Sensitivity<V>& found) {
  // Only a small margin of stability can be the work of rounding.
  return (maximum(found.P, where(found.slow, found.X, 0)) <= kLargestSensitivity) &
         (found.X <= kLargestCurvature);
}

// Which of the active games pass, at a point whose residuals are accurate.
template <class V, class N>
Flag<V> certify(const Task<V, N>& task, const Equation<V, N>& sizes,
                const AccuratePoint<V, N>& point, const Correction<V, N>& correction,
                Flag<V> active) {
  const N n = point.P.rows;
  const auto& rounding = correction.rounding;
  active = active & is_candidate(task, point);
  if (!any(active)) return active;
  const auto L = point.L.in_units(rounding.state);
  const V precision = kRough / std::sqrt(double{1} * n);
  auto X = solve_quickly(L, shifted(zeros<V>(n, n), count<V>(active)), precision);
  active = active & proves_stability(L, X);
  X = rounding.from_units(X);
  active = active & is_accurate(task, sizes, point, correction, X);
  const Flag<V> doubtful =
      active & ~is_robust(bounded(task, sizes, point, rounding, X, correction.K));
  if (!any(doubtful)) return active;
  return active & (~doubtful | is_robust(sampled(task, point, rounding, X, doubtful)));
}

}  // namespace gtare
