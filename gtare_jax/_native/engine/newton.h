// Newton's method on the whole equation: L_K(Z) + G(P) = 0, then P <- P + Z.
#pragma once

#include <algorithm>
#include <cmath>

#include "method.h"

namespace gtare {

constexpr double kResidualMargin = 20;
constexpr double kLastMargin = 1000;
constexpr double kRoundings = 10;
constexpr double kRoughest = 0.1;
constexpr int kQuickRefinements = 6;

// The relative residual at which inexact steps stop.
template <class V, class N>
double residual_goal(const Task<V, N>& task) {
  const double goal = task.tolerance.rtol / kResidualMargin / std::sqrt(double{1} * task.eq.A.rows);
  return std::max(goal, kRoundings * V::kEpsilon);
}

// The P after a Newton step that is solved no more accurately than it deserves.
template <class V, class N>
Matrix<V, N> inexact_step(const Task<V, N>& task, const Point<V, N>& point, Flag<V> active) {
  const double last =
      std::min(residual_goal(task) / 2, std::max(task.tolerance.rtol / kLastMargin, V::kEpsilon));
  const V precision = minimum(maximum(point.residual, last / point.residual), kRoughest);
  return point.P + solve_quickly(point.L, only_where(active, point.G), precision);
}

// Steps on an accurate residual, until they are negligible against P or stop shrinking.
template <class V, class N>
void careful_newton(const Task<V, N>& task, Progress<V, N>& now, Flag<V> running) {
  auto& [point, steps] = now;
  update(running, point, linearize(task.eq, point.P, &point, true));
  V change = HUGE_VAL;
  for (int step = 0; step < kQuickRefinements; ++step) {
    running = running & is_finite(point.residual) & (steps < task.max_steps);
    if (!any(running)) break;
    const V precision = std::pow(V::kEpsilon, 0.25);
    const auto Z = solve_quickly(point.L, only_where(running, point.G), precision);
    const V last = std::exchange(change, task.tolerance.relative(Z, point));
    auto next = linearize(task.eq, point.P + Z, &point, true);
    steps += count<V>(running);
    running = running & is_finite(next.residual);
    update(running, point, std::move(next));
    running = running & (change < last) & (change > task.tolerance.rtol / 4);
  }
}

}  // namespace gtare
