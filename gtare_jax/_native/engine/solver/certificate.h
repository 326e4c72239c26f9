// Decide whether P is the stabilizing solution. certificate.py has the argument.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "solver/sensitivity.h"

namespace gtare {

constexpr double kLargestMarginChange = 0.05;
constexpr double kLargestSensitivity = 2e-3;
constexpr double kCertificateTolerance = 0.05;
constexpr double kCorrectionPrecision = 1e-4;
constexpr double kCancelledRoundings = 16;

// The largest estimated error of a derivative.
template <class V>
double derivative_limit() {
  return std::pow(V::kEpsilon, 0.25) / 4;
}

template <class V, class N>
Flag<V> is_near_root(const Task<V, N>& task, V residual) {
  return residual <= std::max(std::pow(V::kEpsilon, 0.25), task.tolerance.rtol);
}

template <class V, class N>
Flag<V> is_root(const Task<V, N>& task, const Linearization<V, N>& point) {
  Flag<V> measurable = point.size > std::sqrt(V::kTiny) / V::kEpsilon;
  if (!all(measurable)) measurable = measurable | (is_zero(point.P) & is_zero(point.G));
  return measurable & is_near_root(task, point.residual);
}

// A game whose fixed weight has the wrong signs is never active.
template <class V, class N>
std::pair<Flag<V>, Flag<V>> signs_at(const Equation<V, N>& eq, const Linearization<V, N>& point) {
  const auto yes = Flag<V>::all_if(true);
  return eq.has_fixed_weight() ? std::pair{yes, yes} : signs_hold(eq, point.R);
}

// Test all five conditions with X = P. That can succeed wherever the running cost is positive.
template <class V, class N>
Flag<V> is_certified_by_P(const Task<V, N>& task, const Linearization<V, N>& point) {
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

  const V gain_allowance =
      tolerance.gain * norm(scaled(task.input_scales, point.K, task.scales)) - R_inverse * E;
  const V gain_sensitivity = R_inverse * P * (B * transition + D * C_K);
  const V needed = maximum(maximum(1 / std::min(tolerance.rtol, std::sqrt(eps) / 4) * typical,
                                   ratio(worst * gain_sensitivity, gain_allowance)),
                           1 / std::min(tolerance.acceptable, std::sqrt(eps)) * worst +
                               eps / kLargestSensitivity * P * point.L.identity_norm());
  const Flag<V> decays =
      (gain_allowance >= 0) & is_positive_definite(shifted(symmetric(point.decay), -needed));
  if (!any(decays)) return decays;
  const auto [maximizer, minimizer] = signs_at(eq, point);
  return decays & is_positive_definite(point.P) & is_root(task, point) & maximizer & minimizer;
}

// The Newton step from a point whose residuals are accurate.
template <class V, class N>
struct Correction {
  Matrix<V, N> P;
  Matrix<V, int, N> K, gain_size;
  Rounding<V, N> rounding;
  V missed;  // the norm of the residual that it leaves, scaled as in `rounding`
};

template <class V, class N>
void update(Flag<V> flag, Correction<V, N>& correction, Correction<V, N> other) {
  update(flag, correction.P, std::move(other.P));
  update(flag, correction.K, std::move(other.K));
  update(flag, correction.missed, other.missed);
  // These depend on the point alone.
  correction.gain_size = std::move(other.gain_size);
  correction.rounding = std::move(other.rounding);
}

// The residual -G(P) that is left after an exact Newton step which changes the gain by dK.
template <class V, class N>
Matrix<V, N> second_order(const Linearization<V, N>& point, const Matrix<V, int, N>& dK) {
  return symmetric_product(t(dK), mul(point.R, dK));
}

template <class V, class N>
Correction<V, N> newton_correction(const Task<V, N>& task, const Equation<V, N>& sizes,
                                   const AccurateLinearization<V, N>& point, Flag<V> active) {
  auto rounding = rounding_at(task, sizes, point);
  // Far from the root, the sizes of its terms are not known yet.
  const Flag<V> near = is_near_root(task, point.residual);
  const Rounding<V, N> scales{only_where(near, rounding.state, 1),
                              only_where(near, rounding.per_state, 1), rounding.bound};
  const double precision =
      std::min(kCorrectionPrecision, task.thorough ? std::sqrt(V::kEpsilon) : 1);
  auto [Z, missed] =
      solve_roughly(task, point.L.rescaled(scales.state), scales, point.G, active, precision);
  auto dK = -1 * mul(point.R_inverse, point.gain_residual + coupling(task.eq, Z, point.L));
  const V left =
      missed * norm(scales.rescaled(point.G)) + norm(rounding.rescaled(second_order(point, dK)));
  return {std::move(Z), std::move(dK), task.gain_size(sizes, point), std::move(rounding), left};
}

// The errors of P and of K: the Newton correction, and what it may have missed.
template <class V, class N>
std::pair<V, V> errors(const Task<V, N>& task, const Equation<V, N>& sizes,
                       const Linearization<V, N>& point, const Correction<V, N>& correction,
                       const Matrix<V, N>& X) {
  const auto uncertainty = (correction.missed + correction.rounding.double_double_bound()) * X;
  const auto gain_uncertainty = mul(point.R_inverse, coupling(task.eq, uncertainty, point.L));
  const V in_P = task.value_error(correction.P, point) + task.value_error(uncertainty, point);
  const V in_K = task.gain_error(correction.K, correction.gain_size) +
                 task.gain_error(gain_uncertainty, correction.gain_size);
  // These bounds hold only if R(P)^-1 has at least one correct digit.
  const auto terms = weights_at(sizes, abs(point.P)).second;
  return {in_P, where(V::kEpsilon * inner(abs(point.R_inverse), terms) <= kCertificateTolerance,
                      in_K, HUGE_VAL)};
}

template <class V>
struct Verdict {
  V status;           // kDiverged means that P is not a root at all
  Flag<V> converged;  // whether P is the stabilizing root of the data as stored, determined or not
  V error;            // of P
  V sensitivity;      // of P to one rounding of the data
};

// Judges each active game at a point whose residuals are accurate.
template <class V, class N>
Verdict<V> certify(const Task<V, N>& task, const Equation<V, N>& sizes,
                   const AccurateLinearization<V, N>& point, const Correction<V, N>& correction,
                   Flag<V> active) {
  const N n = point.P.rows;
  const auto& rounding = correction.rounding;
  const Flag<V> root = active & is_root(task, point);
  if (!any(root)) return {kDiverged, root, HUGE_VAL, HUGE_VAL};
  const auto L = point.L.rescaled(rounding.state);
  auto X = task.solve_lyapunov(L, count<V>(root) * identity<V>(n),
                               kCertificateTolerance / std::sqrt(double{1} * n));
  const Flag<V> stable = root & proves_stability(L, X);
  X = rounding.unscaled(X);

  const auto [in_P, in_K] = errors(task, sizes, point, correction, X);
  const Flag<V> accurate = (in_P <= task.tolerance.acceptable) & (in_K <= task.tolerance.gain);
  const auto [maximizer, minimizer] = signs_at(task.eq, point);

  const auto& eq = task.eq;
  const auto RK = mul(eq.R, point.K);
  const auto cost = eq.Q + symmetric(mul(t(point.K), eq.S.present() ? RK + 2 * eq.S : RK));
  const Flag<V> costless = norm(cost) < kCancelledRoundings * V::kEpsilon * norm(eq.Q);
  const double limit = task.thorough ? kLargestMarginChange : derivative_limit<V>();
  const auto is_robust = [&](const Sensitivity<V>& found) {
    // Rounding can be the cause of stability only if the stability margin is small.
    const V most = maximum(where(costless, 0, found.P), where(found.slow, found.X, 0));
    return (most <= kLargestSensitivity) & (found.X <= limit);
  };

  auto found = worst_case_sensitivity(task, sizes, point, rounding, X, correction.K);
  Flag<V> doubtful = task.origin != nullptr ? stable : stable & ~is_robust(found);
  // In the first stage the cause of a failure does not matter, because the fallback follows.
  if (!task.thorough) doubtful = doubtful & accurate & maximizer & minimizer;
  if (any(doubtful))
    update(doubtful, found, sampled_sensitivity(task, point, rounding, X, doubtful));
  const Flag<V> robust = is_robust(found);

  // Next to a double root, the margin of stability is in doubt long before P is.
  const V step = task.value_error(correction.P, point);
  const Flag<V> critical = found.slow & (found.pole > kLargestMarginChange) &
                           (maximum(found.P, step) <= kLargestSensitivity);
  const V status = first_failure<V>({{root, kDiverged},
                                     {stable, kNotStabilized},
                                     {robust | ~critical, kCritical},
                                     {robust & accurate, kPrecisionExhausted},
                                     {maximizer, kR11NotNegative},
                                     {minimizer, kR22NotPositive}});
  return {status, stable & accurate & is_finite(found.X), in_P, found.P};
}

}  // namespace gtare
