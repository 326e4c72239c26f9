// A stack of scaled games, and how far the work on them has come.
#pragma once

#include "certificate.h"

namespace gtare {

template <class V, class N>
struct Task {
  Equation<V, N> eq;
  Tolerance<V, N> tolerance;
  double max_steps;
  Flag<V> active;
};

template <class V, class N>
struct Progress {
  Point<V, N> point;
  V steps;
};

}  // namespace gtare
