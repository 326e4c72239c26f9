// The first stage of the default method.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "freeze.h"
#include "newton.h"

namespace gtare {

constexpr double kHandover = 0.25;
constexpr int kFrozenSteps = 12;
constexpr double kExactHandover = 1e-3;
constexpr int kExactSteps = 4;
constexpr int kNewtonSteps = 10;
constexpr double kRoughDoubling = 1e-2;
constexpr int kQuickDoublings = 40;

// Frozen steps, then Newton steps, in working precision. The start may be absent.
template <class V, class N>
Progress<V, N> approach(const Task<V, N>& task, const Matrix<V, N>* start) {
  const auto& eq = task.eq;
  const bool noisy = eq.C.present();
  const double goal = residual_goal(task), precision = noisy ? kRoughDoubling : 8 * V::kEpsilon;
  auto point = start == nullptr
                   ? linearize_at_zero(eq)
                   : linearize<V, N>(eq, only_where(is_finite(*start), *start), nullptr);
  const int frozen_steps = noisy ? kFrozenSteps : kExactSteps;
  const double restart_before = std::min(2.0, task.max_steps - 1);
  V steps = 0, last_step = kNewtonSteps;
  Flag<V> freezing = ~(point.residual <= kHandover) | Flag<V>::all_if(!noisy);
  Flag<V> may_restart = task.active;
  for (int step = 0; step < kFrozenSteps + kNewtonSteps; ++step) {
    const Flag<V> unfinished = freezing | (point.residual > goal);
    const Flag<V> running = task.active & unfinished & (steps < minimum(last_step, task.max_steps));
    if (!any(running)) break;
    // The games that are ready for Newton's method wait until all are.
    freezing = running & freezing;
    const Flag<V> moving = any(freezing) ? freezing : running;
    auto P = any(freezing) ? frozen_step(eq, point, moving, precision, kQuickDoublings)
                           : inexact_step(task, point, moving);
    // Doubling from zero misses an unstable mode that the cost does not see; from I, none.
    // That is also the start where R is singular.
    const Flag<V> restarted = moving & may_restart & (steps < restart_before) & ~is_finite(P);
    may_restart = may_restart & ~restarted;
    if (any(restarted)) update(restarted, P, shifted(zeros<V>(P.rows, P.rows), 1));
    auto next = linearize(eq, std::move(P), &point);
    const V rate = (next.residual * next.size) / (point.residual * point.size);
    update(moving, point, std::move(next));
    steps += count<V>(moving);
    freezing = freezing | restarted;
    last_step =
        where(freezing, steps + kNewtonSteps, where(moving & ~(rate < 1), steps, last_step));
    // Slow steps mean noise near the edge of stability, where Newton's basin is small.
    const V handover = noisy ? kHandover * square(maximum(1 - rate, 0)) : kExactHandover;
    freezing = freezing & (restarted | (point.residual > handover)) & (steps < frozen_steps);
  }
  return {std::move(point), steps};
}

// Where the games end, and which of them are certified there.
template <class V, class N>
std::pair<Progress<V, N>, Flag<V>> quick(const Task<V, N>& task, const Matrix<V, N>* start) {
  const double rtol = task.tolerance.rtol;
  auto now = approach(task, start);
  Flag<V> solved =
      task.active & is_candidate(task.eq, now.point, rtol) & own_witness(now.point, rtol);
  const Flag<V> near = now.point.residual <= std::max(std::pow(V::kEpsilon, 0.25), rtol);
  const Flag<V> doubtful = task.active & ~solved & near;
  if (any(doubtful)) {
    careful_newton(task, now, doubtful);
    const Flag<V> candidate = doubtful & is_candidate(task.eq, now.point, rtol);
    solved = solved | (candidate & own_witness(now.point, rtol));
    const Flag<V> undecided = candidate & ~solved;
    if (any(undecided)) solved = solved | examine(task.eq, now.point, task.tolerance, undecided);
  }
  return {std::move(now), solved};
}

}  // namespace gtare
