// What the stages of a method are given, and what they return.
#pragma once

#include <cmath>
#include <type_traits>
#include <utility>

#include "game/coordinates.h"
#include "game/scaling.h"
#include "solution/status.h"

namespace gtare {

template <class V, class N>
struct Outcome {
  Matrix<V, N> P;
  Matrix<V, int, N> K;
  Matrix<V, int> R_inverse;
  V residual, steps, status;
};

template <class V, class N>
void update(Flag<V> flag, Outcome<V, N>& outcome, Outcome<V, N> other) {
  update(flag, outcome.P, std::move(other.P));
  update(flag, outcome.K, std::move(other.K));
  update(flag, outcome.R_inverse, std::move(other.R_inverse));
  outcome.residual = where(flag, other.residual, outcome.residual);
  outcome.steps = where(flag, other.steps, outcome.steps);
  outcome.status = where(flag, other.status, outcome.status);
}

// A balanced game, with the change of basis and the second scaling that were applied to it.
template <class V>
struct Transformation {
  const Equation<V, int>* eq;
  Coordinates<V> coordinates;
  Scaling<V, int> scaling;

  [[nodiscard]] Matrix<V, int> value(const Matrix<V, int>& P) const {
    return coordinates.old_value(scaling.from_scaled(P));
  }
  [[nodiscard]] Matrix<V, int> gain(const Matrix<V, int>& K) const {
    return coordinates.old_gain(scaling.gain_from_scaled(K));
  }
  [[nodiscard]] Outcome<V, int> outcome(Outcome<V, int> found) const {
    const auto& U = coordinates.inputs;
    found.P = value(found.P);
    found.K = gain(found.K);
    found.R_inverse = mul(U, mul(scaling.inverse_weight_from_scaled(found.R_inverse), t(U)));
    return found;
  }
  // A change of the balanced game, as one of the game in the new basis.
  [[nodiscard]] Equation<V, int> change(Equation<V, int> of_game) const {
    return rescaled(coordinates.in_working_precision(std::move(of_game)), scaling);
  }
};

struct Tolerance {
  double rtol;        // what the iterations aim for in P
  double acceptable;  // what will do in P, with all that is in doubt
  double gain;        // what will do in K
};

// A stack of scaled games, and how close their solutions must be.
template <class V, class N>
struct Task {
  // Only the first stage has code for sizes that are known when compiling.
  static constexpr bool kHasFallback = std::is_same_v<N, int>;

  Equation<V, N> eq;
  Tolerance tolerance;
  // P_user = diag(scales) P diag(scales) and K_user = diag(input_scales) K diag(scales), up to
  // factors.
  Column<V, N> scales;
  Column<V, int> input_scales;
  double max_steps;
  // False in the first stage, which leaves to the fallback every game that is hard or misses
  // `rtol`.
  bool thorough;
  const Transformation<V>* origin = nullptr;

  // The X with L(X) + M = 0, to about a relative residual `precision`.
  [[nodiscard]] Matrix<V, N> solve_lyapunov(const Lyapunov<V, N>& L, const Matrix<V, N>& M,
                                            double precision) const {
    if constexpr (kHasFallback) {
      if (thorough) return solve_at_unit_size(L, M, V(precision)).X;
    }
    return solve_quickly(L, M, V(precision));
  }

  // The size of an error, relative to P.
  [[nodiscard]] V value_error(const Matrix<V, N>& error, const Linearization<V, N>& point) const {
    if constexpr (kHasFallback) {
      if (origin != nullptr) {
        const auto floor = origin->value(value_floor(point) * identity<V>(error.rows));
        return in_both_scalings(origin->value(error), abs(origin->value(point.P)) + abs(floor),
                                scales);
      }
    }
    return in_both_scalings(error, shifted(abs(point.P), value_floor(point)), scales);
  }

  // The size that an error of K is measured relative to: K, or its terms if those nearly cancel.
  [[nodiscard]] Matrix<V, int, N> gain_size(const Equation<V, N>& sizes,
                                            const Linearization<V, N>& point) const {
    const auto terms = weights_at(sizes, shifted(abs(point.P), value_floor(point))).first;
    const auto rows = row_sums(abs(point.R));
    const V share = std::pow(V::kEpsilon, 0.25);
    const auto floor = tabulate(terms.rows, terms.columns,
                                [&](int i, int j) { return share * terms(i, j) / rows[i]; });
    if constexpr (kHasFallback) {
      if (origin != nullptr) return abs(origin->gain(point.K)) + abs(origin->gain(floor));
    }
    return abs(point.K) + floor;
  }

  [[nodiscard]] V gain_error(const Matrix<V, int, N>& error, const Matrix<V, int, N>& size) const {
    if constexpr (kHasFallback) {
      if (origin != nullptr) return in_both_scalings(origin->gain(error), size, input_scales);
    }
    return in_both_scalings(error, size, input_scales);
  }

  template <class Error, class Left>
  [[nodiscard]] V in_both_scalings(const Error& error, const Error& size, const Left& left) const {
    return maximum(ratio(norm(error), norm(size)),
                   ratio(norm(scaled(left, error, scales)), norm(scaled(left, size, scales))));
  }

 private:
  // A small size that is added to |P| in relative errors, because the true P may be zero.
  [[nodiscard]] static V value_floor(const Linearization<V, N>& point) {
    return ratio(point.size, point.L.size()) * std::sqrt(V::kEpsilon);
  }
};

// Give the status STEP_LIMIT to each failed game that has used all its steps.
template <class V>
Outcome<V, int> mark_step_limit(const Task<V, int>& task, Outcome<V, int> outcome) {
  const Flag<V> cut_short = ~(outcome.status == kSuccess) & (outcome.steps >= task.max_steps);
  outcome.status = where(cut_short, V(kStepLimit), outcome.status);
  return outcome;
}

}  // namespace gtare
