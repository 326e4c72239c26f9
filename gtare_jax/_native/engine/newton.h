// Newton's method on an accurate residual: L_K(Z) + G(P) = 0, then P <- P + Z.
#pragma once

#include <cmath>
#include <utility>

#include "certificate.h"

namespace gtare {

constexpr int kQuickRefinements = 6;
constexpr double kStepMargin = 4;

// Steps until the next is negligible or stops shrinking, and then the certificate. It tells which
// games pass, and leaves in `now` what the result needs of them.
template <class V, class N>
Flag<V> refine(const Task<V, N>& task, const Lost<V, N>& lost, Progress<V, N>& now,
               Flag<V> running) {
  const auto sizes = abs(task.eq);
  auto point = linearize_accurately(task.eq, lost, now.point.P);
  Flag<V> solved{};
  V last = HUGE_VAL;
  for (int step = 0;; ++step) {
    const auto correction = newton_correction(task, sizes, point, running);
    const V own = ratio(norm(correction.P), norm(point.P) + ratio(point.size, point.L.size())) +
                  ratio(norm(second_order(point, correction.K)), point.size);
    const V in_P = maximum(task.value_error(correction.P, point), own) / task.tolerance.acceptable;
    const V in_K = task.gain_error(correction.K, correction.gain_size) / task.tolerance.gain;
    const V change = kStepMargin * maximum(in_P, in_K);
    const Flag<V> onward = running & (change > 1) & (change < std::exchange(last, change)) &
                           (now.steps < task.max_steps) & Flag<V>::all_if(step < kQuickRefinements);
    auto P = point.P + correction.P;
    if (const Flag<V> ended = running & ~onward; any(ended)) {
      solved = solved | certify(task, sizes, point, correction, ended);
      update(ended, now.point.P, P);
      update(ended, now.point.K, point.K + correction.K);
      update(ended, now.point.R_inverse, point.R_inverse);
      now.point.residual = where(ended, point.residual, now.point.residual);
    }
    running = onward;
    if (!any(running)) return solved;
    now.steps += count<V>(running);
    point = linearize_accurately(task.eq, lost, std::move(P), point.gain,
                                 -1 * mul(point.R, correction.K));
  }
}

}  // namespace gtare
