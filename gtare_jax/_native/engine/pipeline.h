// From blocks to certified results: scale, run the first stage, scale back.
#pragma once

#include <cmath>
#include <cstdint>

#include "arrays.h"
#include "first_stage.h"
#include "scaling.h"

namespace gtare {

// The members of gtare_jax.Status that the first stage can give.
enum Status : uint8_t {
  kSuccess = 0,
  kNonfiniteInput = 1,
  kR11NotNegative = 2,
  kR22NotPositive = 3,
  kNeedsFallback = 12,
  kOutOfRange = 17,
};

// An absent S1, S2, C, D1, D2, h or P0 is 0 x 0. The channels of C and D lie one below the other.
struct Blocks {
  Array A, Q, B1, B2, R11, R22, C, D1, D2, S1, S2, R12, h, P0;
};

struct Results {
  Array P, K, R_inverse, state, input, rate, status, residual, steps;
};

struct Options {
  Tolerance tolerance;
  int64_t max_steps;
  bool signs;
};

template <class V>
Step<V> step_of(const Group<V>& group, const Array& h) {
  return {h.rows > 0, h.rows > 0 ? group.reader(h)(0, 0) : V(0)};
}

template <class V, class N>
Equation<V, N> assemble(const Blocks& blocks, const Group<V>& group, N n, bool signs) {
  const int m1 = blocks.B1.columns, m = m1 + blocks.B2.columns, r = blocks.C.rows / n;
  const auto read = [&](const Array& array) { return group.reader(array); };
  const auto beside = [&](auto left, auto right) {
    return [=](int i, int j) { return j < m1 ? left(i, j) : right(i, j - m1); };
  };
  const auto above = [&](auto top, auto bottom) {
    return [=](int i, int j) { return i < m1 ? top(i, j) : bottom(i - m1, j); };
  };
  const auto tall = [&](int rows, auto columns, auto entry) {
    Matrix<V, int, decltype(columns)> X(rows, columns);
    for (int i = 0; i < rows; ++i) {
      const int source = i % r * n + i / r;
      for (int j = 0; j < columns; ++j) X(i, j) = entry(source, j);
    }
    return X;
  };
  const auto R12 = read(blocks.R12);
  const auto R21 = [&](int i, int j) { return R12(j, i); };
  const auto R = above(beside(read(blocks.R11), R12), beside(R21, read(blocks.R22)));
  const auto step = step_of(group, blocks.h);
  return {shifted(tabulate(n, n, read(blocks.A)), -step.h),
          tabulate(n, m, beside(read(blocks.B1), read(blocks.B2))),
          symmetric(tabulate(n, n, read(blocks.Q))),
          symmetric(tabulate(m, m, R)),
          tabulate(blocks.S1.columns == 0 ? 0 : m, n, above(read(blocks.S1), read(blocks.S2))),
          tall(blocks.C.rows, n, read(blocks.C)),
          tall(blocks.D1.rows, m, beside(read(blocks.D1), read(blocks.D2))),
          step,
          signs ? m1 : -1};
}

// What rounding took, as the weights were made symmetric and A gave up its I. In the scaled units.
template <class V, class N>
Lost<V, N> lost_in_assembly(const Blocks& blocks, const Group<V>& group,
                            const Scaling<V, N>& scaling) {
  const N n = scaling.state.rows;
  const int m1 = blocks.B1.columns, m = scaling.input.rows;
  const auto A = group.reader(blocks.A), Q = group.reader(blocks.Q);
  const auto R11 = group.reader(blocks.R11), R22 = group.reader(blocks.R22);
  const auto of_mean = [](const auto& M, int i, int j) {
    return lost(M(i, j) * 0.5, M(j, i) * 0.5);
  };
  const V h = step_of(group, blocks.h).h, per_rate = 1 / scaling.rate;
  const auto dA = tabulate(n, n, [&](int i, int j) { return i == j ? lost(A(i, i), -h) : V(0); });
  const auto dQ = tabulate(n, n, [&](int i, int j) { return of_mean(Q, i, j); });
  const auto dR = tabulate(m, m, [&](int i, int j) {
    if ((i < m1) != (j < m1)) return V(0);
    return i < m1 ? of_mean(R11, i, j) : of_mean(R22, i - m1, j - m1);
  });
  Lost<V, N> parts;
  parts.A = per_rate * dA;
  parts.Q = per_rate * scaled(scaling.state, dQ, scaling.state);
  parts.R = per_rate * scaled(scaling.input, dR, scaling.input);
  return parts;
}

// The faults that no P can cure.
template <class V, class N>
V input_status(const Equation<V, N>& eq) {
  const Flag<V> finite = is_finite(eq.A) & is_finite(eq.B) & is_finite(eq.Q) & is_finite(eq.R) &
                         is_finite(eq.S) & is_finite(eq.C) & is_finite(eq.D);
  auto signs = signs_hold(eq, eq.R);
  auto& [maximizer, minimizer] = signs;
  const auto excuse = [&](const auto& inputs) {
    for (int i = 0; i < inputs.rows && !all(signs.first & signs.second); ++i) {
      for (int j = 0; j < inputs.columns; ++j) {
        Flag<V>& holds = j < eq.maximizers ? signs.first : signs.second;
        holds = holds | ~(inputs(i, j) == 0);
      }
    }
  };
  excuse(eq.D);
  if (eq.step.discrete) excuse(eq.B);
  const V by_signs =
      where(maximizer, where(minimizer, V(kSuccess), V(kR22NotPositive)), V(kR11NotNegative));
  return where(finite, by_signs, V(kNonfiniteInput));
}

template <class V, class N>
void begin(const Blocks& blocks, const Results& results, const Options& options,
           const Group<V>& group, N n) {
  auto eq = assemble(blocks, group, n, options.signs);
  const V fault = input_status(eq);
  const auto scaling = balance(eq);
  const auto &x = scaling.state, per_x = reciprocal(x);
  const auto& u = scaling.input;
  eq = in_units(eq, scaling);
  const Task<V, N> task{std::move(eq),
                        options.tolerance,
                        scaling.user_units(),
                        scaling.user_input_units(),
                        static_cast<double>(options.max_steps),
                        fault == kSuccess};

  const bool warm = blocks.P0.rows > 0;
  Matrix<V, N> start;
  if (warm) start = scaled(x, symmetric(tabulate(n, n, group.reader(blocks.P0))), x);
  const auto [end, solved] = run_first_stage(
      task, warm ? &start : nullptr, [&] { return lost_in_assembly(blocks, group, scaling); });

  const auto P = scaled(per_x, end.point.P, per_x);
  const auto K = scaled(u, end.point.K, per_x);
  // Entries that underflow must be negligible against the largest.
  const V most = largest(P);
  Flag<V> in_range = most >= V::kTiny / std::sqrt(V::kEpsilon);
  if (!all(in_range)) in_range = in_range | is_zero(end.point.P);
  in_range = in_range & is_finite(most) & is_finite(K);
  const V found = where(solved, where(in_range, V(kSuccess), V(kOutOfRange)), V(kNeedsFallback));
  const V status = where(task.active, found, fault);
  group.write(results.P, P.data());
  group.write(results.K, K.data());
  group.write(results.R_inverse, (1 / scaling.rate * scaled(u, end.point.R_inverse, u)).data());
  group.write(results.state, x.data());
  group.write(results.input, u.data());
  group.write(results.rate, &scaling.rate);
  group.template write<int32_t>(results.status, &status);
  group.write(results.residual, &end.point.residual);
  group.template write<int32_t>(results.steps, &end.steps);
}

}  // namespace gtare
