// The later stage of the default method. fallback.py lists its steps.
#pragma once

#include <utility>

#include "change_of_basis.h"
#include "diagnosis.h"

namespace gtare {

// Goes on from where the first stage has stopped, which `warm` says it reached from a given start.
template <class V>
Outcome<V, int> fall_back(const Task<V, int>& task, const Equation<V, int>& low,
                          Outcome<V, int> outcome, bool warm) {
  const Flag<V> rough = is_near_root(task, outcome.residual), every = Flag<V>::all_if(true);
  auto coordinates = choose_coordinates(task, only_where(rough, outcome.P, NAN)).first;
  Flag<V> stalled = ~rough & Flag<V>::all_if(!warm), pending = every;
  V rate = 1;
  outcome.status = kPrecisionExhausted;
  for (int pass = 0; pass < kPasses; ++pass) {
    pending = pending & ~(outcome.status == kSuccess) & (outcome.steps < task.max_steps);
    if (!any(pending)) break;
    const auto moved = move_to(coordinates, task, low);
    const auto& local = moved.task;
    const auto found = approach<V, int>(local, nullptr, outcome.steps, pending & ~stalled);

    const Flag<V> lost = pending & (stalled | ~is_near_root(task, found.point.residual));
    const auto path = continue_to_real(local.eq, lost, found.steps, task.max_steps);

    auto start = found.point.P;
    update(lost, start, real_part(path.P));
    auto [refined, verdict] =
        refine(local, moved.low, start, path.steps, pending & ~(lost & path.hopeless()));

    const Flag<V> telling = verdict.converged | (verdict.status == kCritical);
    const V suspected = where(lost, read_path(*moved.origin, path), outcome.status);
    refined.status = where(telling, verdict.status, suspected);
    update(pending, outcome, moved.origin->outcome(std::move(refined)));
    update(pending, rate, moved.origin->scaling.rate);
    if (!any(pending & ~(outcome.status == kSuccess))) break;

    auto [next, better] = choose_coordinates(local, start + only_where(lost, imaginary_part(path.P)));
    coordinates = std::move(next);
    stalled = ~better;
    pending = pending & (better | ~(lost | verdict.converged));
  }
  outcome.status = diagnose(task.eq, outcome.status, rate, every);
  return blame_step_limit(task, std::move(outcome));
}

}  // namespace gtare
