// Find the cause of a failure. Without evidence for another, it is PRECISION_EXHAUSTED.
#pragma once

#include <cmath>
#include <utility>

#include "linalg/stabilizability.h"
#include "solver/methods/homotopy.h"
#include "solver/task.h"

namespace gtare {

constexpr double kStabilizabilityDigits = 0.875;
constexpr double kFreeRoundings = 100;
constexpr double kCertainMargin = 0.3;
constexpr double kRateSlack = 4;
constexpr double kValueDigits = 0.25;

// The relative distance of a balanced (A, B) to an unstabilizable pair, resolved to `goal`.
template <class V>
V distance(Lyapunov<V, int> L, Matrix<V, int> B, Flag<V> active, V goal) {
  if (!any(active)) return 1;
  const double eps = V::kEpsilon;
  L = L.time_scaled(or_one(power_of_two(norm(L.A))));
  B = 1 / or_one(power_of_two(norm(B))) * B;
  const V margin = goal * (1 + kIdentityShare * L.identity_norm());
  const V push = std::cbrt(eps) / (1 + L.step.h);

  const auto pushed = L.shifted_by(-push);
  const QuadraticTerm<V, int> quadratic_term{shifted(symmetric_product(B, t(B)), eps), {}};
  const auto eye = identity<V>(B.rows);
  const auto P = solve_riccati(pushed.A, quadratic_term, eye, pushed.step,
                               estimate_rate(pushed.A, quadratic_term.whole, eye), active,
                               std::sqrt(eps), V::kMantissa)
                     .X;
  active =
      active & ~(norm(P) * (square(margin) + eps) < std::pow(eps, kValueDigits) * (push - margin));
  if (!any(active)) return 1;
  const V found = distance_to_unstabilizable(L.A, B, L.step, only_where(is_finite(P), P), active,
                                             kCertainMargin * goal);
  return where(active, found, 1);
}

// A failure status if a discrete game has an input direction without weight or effect.
template <class V>
V free_inputs(const Equation<V, int>& eq) {
  const int m = eq.R.rows, m1 = std::max(eq.maximizers, 0);
  auto gram = zeros<V>(m, m);
  for (const auto* X : {&eq.R, &eq.B, &eq.D}) {
    // However small a weight is, it counts.
    const auto sizes = row_sums(abs(*X));
    const auto effects =
        tabulate(X->rows, m, [&](int i, int j) { return ratio((*X)(i, j), sizes[i]); });
    gram = add_product(std::move(gram), t(effects), effects);
  }
  const auto independent = [&](int first, int size) {
    return is_positive_definite(tabulate(size, size, [&](int i, int j) {
      return gram(first + i, first + j) * (i == j ? 1 - kFreeRoundings * V::kEpsilon : 1);
    }));
  };
  return first_failure<V>(
      {{independent(0, m1), kR11NotNegative},
       {independent(m1, m - m1), eq.maximizers < 0 ? kSingularWeight : kR22NotPositive}});
}

// The cause that a homotopy points to, if no root near its end is certified. `ran_away` says
// whether the one before it did.
template <class V>
V cause_from_homotopy(const Transformation<V>& origin, const Homotopy<V>& path, Flag<V> ran_away) {
  const double eps = V::kEpsilon;
  const auto noisy = Flag<V>::all_if(origin.eq->C.present());
  const V real = norm(origin.value(real_part(path.P)));
  const V imaginary = norm(origin.value(imaginary_part(path.P)));
  const Flag<V> marginal = path.imaginary * std::sqrt(eps) > path.damping;
  const Flag<V> moderate = real * squared_norm(origin.eq->B) < std::pow(eps, -0.25);
  const Flag<V> critical = marginal & moderate & (path.moved <= std::pow(eps, 0.125)) &
                           (imaginary <= std::pow(eps, 0.25) * (real + std::sqrt(eps)));
  return first_failure<V>(
      {{~(path.runs_away() & noisy & (ran_away | ~path.broken)), kNotStabilized},
       {~critical, kCritical},
       {path.real() | ~(path.settled | (noisy & (path.damping < eps))), kNoSolutionFound},
       {Flag<V>{}, kPrecisionExhausted}});
}

// The distance to an unstabilizable plant, relative to what rounding of the data explains. At 1 or
// below, the plant counts as unstabilizable. `rate` is the typical size of the poles in the best
// basis that was found.
template <class V>
V stabilizability_margin(const Equation<V, int>& eq, V rate, Flag<V> active) {
  const V allowed = std::pow(V::kEpsilon, kStabilizabilityDigits) * minimum(1, kRateSlack * rate);
  const auto game = without_cheap_inputs(eq, active);
  const V found = distance<V>({game.A, {}, game.step}, game.B, active, allowed);
  return (found + V::kEpsilon) / allowed;
}

// Whether a failure leaves its cause open. A wrong sign of R(P) at the stabilizing root does not.
template <class V>
Flag<V> has_unknown_cause(V status) {
  return ~((status == kSuccess) | (status == kR11NotNegative) | (status == kR22NotPositive));
}

// The status of each game, from the cause that its fallback suspects.
template <class V>
V diagnose(const Equation<V, int>& eq, V status, V margin) {
  const Flag<V> unexplained = has_unknown_cause(status);
  if (!any(unexplained)) return status;
  update(has_definite_cost(eq) & (status == kNoSolutionFound), status, V(kPrecisionExhausted));
  if (eq.step.discrete) {
    const V fault = free_inputs(eq);
    update(unexplained & ~(fault == kSuccess), status, fault);
  }
  return where(margin <= 1, V(kNotStabilized), status);
}

}  // namespace gtare
