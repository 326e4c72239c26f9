// The fallback of the default method. fallback.py lists its steps.
#pragma once

#include <utility>

#include "solver/change_of_basis.h"
#include "solver/diagnosis.h"

namespace gtare {

// Continues from the first stage's result. `warm` says whether that started from a P0.
template <class V>
Outcome<V, int> fall_back(const Task<V, int>& task, const Equation<V, int>& low,
                          Outcome<V, int> outcome, bool warm) {
  const Flag<V> rough = is_near_root(task, outcome.residual);
  auto coordinates = choose_coordinates(task, only_where(rough, outcome.P, NAN)).first;
  Flag<V> stalled = ~rough & Flag<V>::all_if(!warm), pending = Flag<V>::all_if(true);
  V margin = HUGE_VAL, rate = 1;
  Flag<V> ran_away{};
  outcome.status = kPrecisionExhausted;
  for (int pass = 0; pass < kPasses; ++pass) {
    pending = pending & (outcome.steps < task.max_steps);
    if (!any(pending)) break;
    const auto moved = move_to(coordinates, task, low);
    const auto& local = moved.task;
    const auto found = iterate_to_root<V, int>(local, nullptr, outcome.steps, pending & ~stalled);

    const Flag<V> needs_homotopy = pending & (stalled | ~is_near_root(task, found.point.residual));
    const auto path = follow_homotopy(local.eq, needs_homotopy, found.steps, task.max_steps);

    auto start = found.point.P;
    update(needs_homotopy, start, real_part(path.P));
    const Flag<V> refinable = pending & ~(needs_homotopy & path.has_no_real_root());
    update(needs_homotopy, outcome.status, cause_from_homotopy(*moved.origin, path, ran_away));
    ran_away = path.runs_away();
    update(needs_homotopy, outcome.steps, path.steps);
    Flag<V> converged{};
    if (any(refinable)) {
      auto [refined, verdict] = refine(local, moved.low, start, path.steps, refinable);
      converged = verdict.converged;
      update(~(converged | (verdict.status == kCritical)), refined.status, outcome.status);
      update(refinable, outcome, moved.origin->outcome(std::move(refined)));
    }
    const Flag<V> unexplained = pending & has_unknown_cause(outcome.status);
    rate = minimum(rate, moved.origin->scaling.rate);
    update(pending, margin, stabilizability_margin(task.eq, rate, unexplained));
    pending = pending & ~(outcome.status == kSuccess);
    if (pass > 0) pending = pending & ~(margin <= kCertainMargin);
    if (!any(pending)) break;

    auto [next, better] =
        choose_coordinates(local, start + only_where(needs_homotopy, imaginary_part(path.P)));
    coordinates = std::move(next);
    stalled = ~(better | (path.broken & ~(outcome.status == kCritical)));
    pending = pending & ~(stalled & (needs_homotopy | converged));
  }
  outcome.status = diagnose(task.eq, outcome.status, margin);
  return mark_step_limit(task, std::move(outcome));
}

}  // namespace gtare
