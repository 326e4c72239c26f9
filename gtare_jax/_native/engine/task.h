// A stack of scaled games, and how close their solutions must be.
#pragma once

#include <cmath>

#include "scaling.h"

namespace gtare {

struct Tolerance {
  double rtol;        // what the iterations aim for in P
  double acceptable;  // what will do in P, with all that is in doubt
  double gain;        // what will do in K
};

template <class V, class N>
struct Task {
  Equation<V, N> eq;
  Tolerance tolerance;
  // The user's P is units * P * units', and K is input_units * K * units', up to factors.
  Column<V, N> units;
  Column<V, int> input_units;
  double max_steps;
  Flag<V> active;

  // The size of an error against P.
  [[nodiscard]] V value_error(const Matrix<V, N>& error, const Point<V, N>& point) const {
    return in_both_units(error, value_size(point), units);
  }

  // What an error of K is measured against: K, or its terms if those nearly cancel.
  [[nodiscard]] Matrix<V, int, N> gain_size(const Equation<V, N>& sizes,
                                            const Point<V, N>& point) const {
    const auto terms = weights_at(sizes, value_size(point)).first;
    const auto rows = row_sums(abs(point.R));
    const V share = std::pow(V::kEpsilon, 0.25);
    return tabulate(terms.rows, terms.columns, [&](int i, int j) {
      return abs(point.K(i, j)) + share * terms(i, j) / rows[i];
    });
  }

  [[nodiscard]] V gain_error(const Matrix<V, int, N>& error, const Matrix<V, int, N>& size) const {
    return in_both_units(error, size, input_units);
  }

 private:
  // Where the terms cancel and P is zero, no error would be small against P itself.
  [[nodiscard]] static Matrix<V, N> value_size(const Point<V, N>& point) {
    return shifted(abs(point.P), ratio(point.size, point.L.size()) * std::sqrt(V::kEpsilon));
  }

  template <class Error, class Left>
  [[nodiscard]] V in_both_units(const Error& error, const Error& size, const Left& left) const {
    return maximum(ratio(norm(error), norm(size)),
                   ratio(norm(scaled(left, error, units)), norm(scaled(left, size, units))));
  }
};

template <class V, class N>
struct Progress {
  Point<V, N> point;
  V steps;
};

}  // namespace gtare
