// What the library exports: XLA's handlers, and the two functions that load.py calls.

#include <array>
#include <cstdint>
#include <cstring>
#include <exception>

#include "accuracy.h"
#include "batching.h"
#include "lapack.h"
#include "pipeline.h"
#include "xla/ffi/api/ffi.h"

namespace gtare {
namespace {

// Up to this n, games side by side in the lanes beat the BLAS on one game at a time.
constexpr int kLargestInLanes = 24;
// Code for each of the smallest n triples the time to build, so only the fastest library has it.
constexpr bool kUnroll = kRegisterBytes > 16;
// A solve costs at least this many products of order n.
constexpr double kProducts = 50;

// A struct of Arrays, from as many buffers in the same order.
template <class Arrays, class Get>
Arrays unpack(Get get) {
  std::array<Array, sizeof(Arrays) / sizeof(Array)> arrays{};
  for (size_t k = 0; k < arrays.size(); ++k) {
    const ffi::AnyBuffer buffer = get(k);
    const auto shape = buffer.dimensions();
    arrays[k] = {buffer.untyped_data(), shape[0], static_cast<int>(shape[1]),
                 static_cast<int>(shape[2])};
  }
  return bit_cast<Arrays>(arrays);
}

template <class V, class N, class Work>
ffi::Future in_groups(ffi::ThreadPool pool, int64_t games, N n, Work work) {
  const double cost = kProducts * V::kLanes * (n + 2.0) * (n + 2.0) * (n + 2.0);
  return for_each_group(pool, (games + V::kLanes - 1) / V::kLanes, cost, [=](int64_t k) {
    work(Group<V>{k * V::kLanes, std::min((k + 1) * V::kLanes, games)}, n);
  });
}

// The layout depends on n alone, so that a game gets the same bits in any batch.
template <class T, bool Unroll, class Work>
ffi::Future in_layout(ffi::ThreadPool pool, int64_t games, int n, Work work) {
  if constexpr (Unroll) {
    if (n == 2) return in_groups<InLanes<T>>(pool, games, Fixed<2>{}, work);
    if (n == 3) return in_groups<InLanes<T>>(pool, games, Fixed<3>{}, work);
    if (n == 4) return in_groups<InLanes<T>>(pool, games, Fixed<4>{}, work);
  }
  if (n <= kLargestInLanes) return in_groups<InLanes<T>>(pool, games, n, work);
  return in_groups<Alone<T>>(pool, games, n, work);
}

// Calls work(inputs, outputs, group, n) on every group. The first input is n x n.
template <class Inputs, class Outputs, bool Unroll, class Work>
ffi::Future run(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                Work work) noexcept {
  ffi::Promise refusal;
  try {
    if (arguments.size() * sizeof(Array) != sizeof(Inputs) ||
        results.size() * sizeof(Array) != sizeof(Outputs)) {
      throw std::invalid_argument("The native engine is out of date: build it again.");
    }
    const auto input = [&](size_t k) { return *arguments.get<ffi::AnyBuffer>(k); };
    const auto output = [&](size_t k) { return **results.get<ffi::AnyBuffer>(k); };
    const auto bound = [work, inputs = unpack<Inputs>(input), outputs = unpack<Outputs>(output)](
                           const auto& group, auto n) { work(inputs, outputs, group, n); };
    const int64_t games = output(0).dimensions()[0];
    const int n = static_cast<int>(input(0).dimensions()[1]);
    return output(0).element_type() == ffi::F64 ? in_layout<double, Unroll>(pool, games, n, bound)
                                                : in_layout<float, Unroll>(pool, games, n, bound);
  } catch (const std::exception& error) {
    ffi::Future future(refusal);
    refusal.SetError(ffi::Error::Internal(error.what()));
    return future;
  }
}

ffi::Future first_stage(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                        ffi::RemainingRets results, double rtol, double acceptable, double gain,
                        int64_t max_steps, bool signs) {
  const Options options{{rtol, acceptable, gain}, max_steps, signs};
  return run<Blocks, Results, kUnroll>(pool, arguments, results,
                                       [=](const Blocks& in, const Results& out, const auto& group,
                                           auto n) { begin(in, out, options, group, n); });
}

struct LyapunovInputs {
  Array A, C, h, M, state;
};
struct LyapunovOutputs {
  Array X, error, converged;
};

ffi::Future lyapunov(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                     double tolerance, bool symmetric, bool adjoint) {
  const auto work = [=](const auto& in, const auto& out, const auto& group, auto n) {
    using V = decltype(group.reader(in.A)(0, 0));
    Lyapunov<V, decltype(n)> L{tabulate(n, n, group.reader(in.A)),
                               tabulate(in.C.rows, n, group.reader(in.C)), step_of(group, in.h),
                               symmetric};
    auto state = tabulate(n, Fixed<1>{}, group.reader(in.state));
    if (adjoint) {
      L = L.adjoint();
      state = reciprocal(state);
    }
    const auto solved = solve_in_units(L, tabulate(n, n, group.reader(in.M)), state, V(tolerance));
    const V converged = count<V>(solved.converged);
    group.write(out.X, solved.X.data());
    group.write(out.error, &solved.error);
    group.template write<bool>(out.converged, &converged);
  };
  return run<LyapunovInputs, LyapunovOutputs, false>(pool, arguments, results, work);
}

ffi::Future accuracy(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                     ffi::RemainingRets results) {
  return run<Blocks, Accuracy, false>(pool, arguments, results,
                                      [](const Blocks& in, const Accuracy& out, const auto& group,
                                         auto n) { judge(in, out, group, n); });
}

auto binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

}  // namespace
}  // namespace gtare

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(gtare_first_stage, gtare::first_stage,
                              gtare::binding()
                                  .Attr<double>("rtol")
                                  .Attr<double>("acceptable")
                                  .Attr<double>("gain")
                                  .Attr<int64_t>("max_steps")
                                  .Attr<bool>("signs"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    gtare_lyapunov, gtare::lyapunov,
    gtare::binding().Attr<double>("tolerance").Attr<bool>("symmetric").Attr<bool>("adjoint"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(gtare_accuracy, gtare::accuracy, gtare::binding());

// Each argument is an array of function pointers, in the order of `Routines`.
extern "C" void gtare_use_lapack(const gtare::Routines<float>* single,
                                 const gtare::Routines<double>* wide) {
  gtare::lapack<float> = *single;
  gtare::lapack<double> = *wide;
}

extern "C" int gtare_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

#pragma GCC visibility pop
