// On a CPU a number is a vector register, with one problem in each lane of LANE_BYTES bytes.
#pragma once

#include "scalars.h"

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

using Place = unsigned long;
constexpr int kLanes = kRegisterBytes / LANE_BYTES;
constexpr Place kTeam = 1;
INLINE Place member() { return 0; }

template <class T>
struct Register {
  // NOLINTNEXTLINE(modernize-use-using): GCC ignores the attribute on an alias
  typedef T Type __attribute__((vector_size(kLanes * sizeof(T))));
};
// A flag has all the bits of its lane set, or none.
template <>
#if LANE_BYTES == 8
struct Register<bool> : Register<Long> {
};
#else
struct Register<bool> : Register<int> {
};
#endif
template <class T>
struct Register<Complex<T>> {
  using Type = Complex<typename Register<T>::Type>;
};
template <class T>
using V = typename Register<T>::Type;

// As the last parameter of a template, this admits only registers.
template <class X>
using IfRegister = decltype(X{}[0]);

template <class To, class From, class = IfRegister<From>>
INLINE To convert(From x) {
  return __builtin_convertvector(x, To);
}
template <class To, class From, class = decltype(static_cast<double>(From{}))>
INLINE To convert(const From& x, int /*scalar*/ = 0) {
  return static_cast<To>(x);
}

template <class T>
INLINE V<T> spread(T x) {
  return x - V<T>{};
}
INLINE V<bool> spread(bool x) { return V<bool>{} - static_cast<int>(x); }
template <class T>
INLINE V<Complex<T>> spread(Complex<T> x) {
  return {spread(x.real), spread(x.imag)};
}

template <class X, class = IfRegister<X>>
INLINE V<bool> flag(X comparison) {
  return __builtin_convertvector(comparison, V<bool>);
}

INLINE bool any(V<bool> flags) {
  auto found = flags[0];
  UNROLLED for (int lane = 1; lane < kLanes; ++lane) found |= flags[lane];
  return found != 0;
}

template <class X, class = IfRegister<X>>
INLINE X select(V<bool> condition, X yes, X no) {
  return __builtin_convertvector(condition, decltype(yes < no)) < 0 ? yes : no;
}

template <class X>
INLINE Complex<X> select(V<bool> condition, Complex<X> yes, Complex<X> no) {
  return {select(condition, yes.real, no.real), select(condition, yes.imag, no.imag)};
}

INLINE V<float> magnitude(V<float> x) {
  return same_bits<V<float>>(same_bits<V<unsigned>>(x) & (~0U >> 1));
}
INLINE V<double> magnitude(V<double> x) {
  return same_bits<V<double>>(same_bits<V<Unsigned>>(x) & (~0ULL >> 1));
}

template <class X, class = IfRegister<X>>
INLINE X power(X x, X y) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = power(x[lane], y[lane]);
  return x;
}

// The compiler may neither vectorize nor contract by itself, so on x86 the instructions are named.
template <class X, class = IfRegister<X>>
INLINE X root(X x) {
#ifdef __AVX2__
  if constexpr (sizeof(x[0]) == sizeof(float)) {
    asm("vsqrtps %0, %0" : "+v"(x));
  } else {
    asm("vsqrtpd %0, %0" : "+v"(x));
  }
#else
  UNROLLED for (int lane = 0; lane < kLanes; ++lane) x[lane] = root(x[lane]);
#endif
  return x;
}

template <class X, class = IfRegister<X>>
INLINE X multiply_add(X a, X b, X c) {
#if defined(__AVX2__) && defined(__FMA__)
  if constexpr (sizeof(a[0]) == sizeof(float)) {
    asm("vfmadd231ps %2, %1, %0" : "+v"(c) : "v"(a), "v"(b));
  } else {
    asm("vfmadd231pd %2, %1, %0" : "+v"(c) : "v"(a), "v"(b));
  }
  return c;
#else
  return a * b + c;
#endif
}

template <class X>
INLINE void copy_lane(X& to, X from, int lane) {
  to[lane] = from[lane];
}
template <class X>
INLINE void copy_lane(Complex<X>& to, Complex<X> from, int lane) {
  copy_lane(to.real, from.real, lane);
  copy_lane(to.imag, from.imag, lane);
}

// The entries of [a b] at the given places.
template <class X, class Places>
INLINE X shuffled(X a, X b, Places places) {
#ifdef __clang__
  X found;
  UNROLLED for (int j = 0; j < kLanes; ++j) {
    found[j] = places[j] < kLanes ? a[places[j]] : b[places[j] - kLanes];
  }
  return found;
#else
  return __builtin_shuffle(a, b, places);
#endif
}

// Exchanges the rows and the columns of a square of registers.
template <class X>
INLINE void transpose(X (&rows)[kLanes]) {
  using Places = decltype(X{} < X{});
  UNROLLED for (int half = 1; half < kLanes; half *= 2) {
    Places first, second;
    UNROLLED for (int j = 0; j < kLanes; ++j) {
      first[j] = (j & half) != 0 ? kLanes + j - half : j;
      second[j] = first[j] + half;
    }
    UNROLLED for (int i = 0; i < kLanes; ++i) {
      if ((i & half) != 0) continue;
      const X a = rows[i], b = rows[i + half];
      rows[i] = shuffled(a, b, first);
      rows[i + half] = shuffled(a, b, second);
    }
  }
}
