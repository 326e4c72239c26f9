// The first derivative of P and K in a game's blocks, and its adjoint. Each is one Lyapunov solve.
#pragma once

#include <cmath>
#include <cstdint>
#include <utility>

#include "game/equation.h"
#include "solver/pipeline.h"
#include "solver/tangents.h"

namespace gtare {

// Games and what the solver found. `used_fallback` marks those that needed the fallback.
struct Solutions {
  Parts parts;
  Results results;
  Array used_fallback;
};

// Changes of the solutions, or cotangents. One that is 0 x 0 is zero, or is not wanted.
struct Changes {
  Array P, K;
};

// A solved game in the coordinates in which it is differentiated.
template <class V>
struct Site {
  const Equation<V, int>& eq;
  const Root<V>& root;
  const Column<V, int>& state;      // the scaling under which to solve, if any
  const Scaling<V, int>& scaling;   // the balancing of the user's game
  const Transformation<V>* origin;  // and from those to a new basis, if there is one
  Flag<V> wanted;
};

// The matrices of an array, or zeros if it is absent.
template <class V>
Matrix<V, int> read_or_zero(const Group<V>& group, const Array& array, int rows, int columns) {
  return array.size() > 0 ? group.read(array) : zeros<V>(rows, columns);
}

// The changes of P and K for changes of the blocks. `put` stores a matrix in an array.
struct Tangent {
  Blocks in;
  Changes out;

  template <class V, class Put>
  void operator()(const Parts& parts, const Group<V>& group, const Site<V>& site, Put put) const {
    const auto read = [&](Block block) {
      return read_or_zero(group, in.*block, (parts.*block).rows, (parts.*block).columns);
    };
    auto change = rescaled(side_by_side(parts, group, site.eq.A.rows, read), site.scaling);
    if (site.origin != nullptr) change = site.origin->change(std::move(change));

    auto [dP, dK] = root_changes(site.eq, change, site.root, site.state, site.wanted);
    if (site.origin != nullptr) dP = site.origin->value(dP), dK = site.origin->gain(dK);
    put(out.P, site.scaling.from_scaled(dP));
    put(out.K, site.scaling.gain_from_scaled(dK));
  }
};

// The adjoint of `Tangent`, whose steps it takes in reverse. A diagonal scaling is its own adjoint.
struct Cotangent {
  Changes in;
  Blocks out;

  template <class V, class Put>
  void operator()(const Parts& /*parts*/, const Group<V>& group, const Site<V>& site,
                  Put put) const {
    const auto& root = site.root;
    const int n = root.P.rows, m = root.K.rows;
    auto of_P = site.scaling.from_scaled(read_or_zero(group, in.P, n, n));
    auto of_K = site.scaling.gain_from_scaled(read_or_zero(group, in.K, m, n));
    Coordinates<V> back;
    if (site.origin != nullptr) {
      back = site.origin->coordinates.adjoint();
      of_P = site.origin->scaling.from_scaled(back.old_value(of_P));
      of_K = site.origin->scaling.gain_from_scaled(back.old_gain(of_K));
    }

    const auto of_E = -1 * mul(root.R_inverse, of_K);
    of_P = of_P + coupling_adjoint(site.eq, of_E, root.L);
    auto of_G =
        solve_for_derivative(root.L, site.state, only_where(site.wanted, std::move(of_P)), true);
    auto found = residual_changes_adjoint(site.eq, root, std::move(of_G), of_E);

    if (site.origin != nullptr)
      found = back.in_working_precision(rescaled(found, site.origin->scaling));
    take_apart(rescaled(found, site.scaling), [&](Block block, auto entry) {
      const Array& array = out.*block;
      if (array.size() > 0) put(array, tabulate(array.rows, array.columns, entry));
    });
  }
};

// Whether a derivative would lose half its digits without a change of basis.
template <class V>
Flag<V> needs_a_new_basis(const Equation<V, int>& eq, const Root<V>& root) {
  const auto& L = root.L;
  const V P = largest(root.P), R_inverse = largest(root.R_inverse), size = maximum(P, R_inverse);
  const V drift = largest(L.A), loop = drift + L.step.h * drift * drift;
  const double half = std::sqrt(V::kEpsilon);
  Flag<V> needed = (size > 1 / std::cbrt(V::kEpsilon)) | (loop * size > 1 / half);
  needed = needed | ~(half * drift * abs(trace(inverse(L.A))) <= 1);
  const auto cancels = [&](V terms, const Matrix<V, int>& sum) {
    return half * maximum(R_inverse, 1) * P * terms > largest(each_channel(root.P, sum));
  };
  if (eq.step.discrete) needed = needed | cancels(1 + L.step.h * largest(L.A - eq.A), L.F);
  if (eq.D.present()) needed = needed | cancels(largest(eq.C), L.C);
  return needed;
}

// Applies a Tangent or a Cotangent to the games from `first` to `end`. A failed game gets zero.
// With `uses_fallback`, the games that need it are left to a second round, in a basis that suits
// them. There a derivative that cannot be trusted is NaN.
template <class V, class Map>
void differentiate(const Solutions& solutions, const Options& options, bool uses_fallback,
                   const Map& map, int64_t first, int64_t end) {
  const Parts& parts = solutions.parts;
  in_two_rounds<V>(first, end, [&](const Group<V>& group, bool again) {
    const auto apply = [&](const Site<V>& site, Flag<V> untrusted) {
      map(parts, group, site, [&](const Array& array, Matrix<V, int> X) {
        X = only_where(~untrusted, only_where(site.wanted, std::move(X)), NAN);
        if (array.games == kSummed) return group.template add<double>(array, X.data());
        again ? group.add(array, X.data()) : group.write(array, X.data());
      });
    };
    auto [scaling, found] = load(solutions.results, group);
    const auto task = make_task(assemble(parts, group, found.P.rows, true), scaling, options, true);
    const Flag<V> solved = found.status == kSuccess;
    if (again) {
      const auto there =
          solve_in_new_basis(task, lost_in_assembly(parts, group, scaling), found.P, solved);
      const auto [root, state, trusted] = polish(there.task, there.low, there.root, solved);
      // A root that differs from the certified P by more than eps^(1/4) is another one.
      const V error = largest(there.origin->value(root.P) - found.P);
      const Flag<V> usable = trusted & (error <= std::pow(V::kEpsilon, 0.25) * largest(found.P));
      apply({there.task.eq, root, state, scaling, there.origin.get(), usable}, solved & ~usable);
      return solved;
    }
    const auto root = root_at(task.eq, std::move(found));
    Flag<V> elsewhere{};
    if (uses_fallback) {
      const Flag<V> used_fallback = group.template reader<bool>(solutions.used_fallback)(0, 0) > 0;
      elsewhere = solved & (used_fallback | needs_a_new_basis(task.eq, root));
    }
    const Column<V, int> unscaled;
    apply({task.eq, root, unscaled, scaling, nullptr, solved & ~elsewhere}, Flag<V>{});
    return elsewhere;
  });
}

}  // namespace gtare
