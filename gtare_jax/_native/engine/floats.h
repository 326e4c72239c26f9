// One number for each of several games, side by side in a vector register.
//
// Algorithms are templates over such a type V. Every operation works lane by lane, so a game never
// sees its neighbours. A large game is alone in a Number of one lane.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

// The register of the number type V whose lanes are picked from those of a and b.
#ifdef __clang__
#define GTARE_SHUFFLE(V, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define GTARE_SHUFFLE(V, a, b, ...) __builtin_shuffle(a, b, typename V::Bits{__VA_ARGS__})
#endif

namespace gtare {

// The size of a vector register, and how many the processor has.
#ifdef __AVX512F__
constexpr int kRegisterBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32, kRegisters = 16;
#else
constexpr int kRegisterBytes = 16, kRegisters = 16;
#endif

template <class T, int Lanes>
struct Register {
  typedef T Type __attribute__((vector_size(Lanes * sizeof(T))));  // NOLINT(modernize-use-using)
};
template <class T>
struct Register<T, 1> {
  using Type = T;
};

template <class To, class From>
To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// A truth value for each lane, with all bits set or none.
template <class Integer, int Lanes>
struct Mask {
  using Bits = typename Register<Integer, Lanes>::Type;
  Bits bits;

  static Mask all_if(bool value) { return {Bits{} - Integer{value}}; }
  template <class Comparison>
  static Mask of(Comparison result) {
    if constexpr (Lanes == 1) {
      return all_if(result);
    } else {
      return {bit_cast<Bits>(result)};
    }
  }

  friend Mask operator&(Mask a, Mask b) { return {a.bits & b.bits}; }
  friend Mask operator|(Mask a, Mask b) { return {a.bits | b.bits}; }
  friend Mask operator~(Mask a) { return {~a.bits}; }
  friend bool all(Mask a) { return !any(~a); }
  friend bool any(Mask a) {
    if constexpr (Lanes == 1) {
      return a.bits != 0;
    } else {
#ifdef __AVX512F__
      const auto bits = bit_cast<__m512i>(a.bits);
      return _mm512_test_epi32_mask(bits, bits) != 0;
#elif defined(__AVX2__)
      return _mm256_movemask_epi8(bit_cast<__m256i>(a.bits)) != 0;
#else
      Integer some = 0;
      for (int lane = 0; lane < Lanes; ++lane) some |= a.bits[lane];
      return some != 0;
#endif
    }
  }
};

template <class T, int Lanes>
struct Number {
  using Scalar = T;
  using Magnitude = Number;  // the type of an absolute value
  using Raw = typename Register<T, Lanes>::Type;
  using Integer = std::conditional_t<sizeof(T) == 8, int64_t, int32_t>;
  using Flag = Mask<Integer, Lanes>;
  using Bits = typename Flag::Bits;
  static constexpr int kLanes = Lanes;
  static constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr double kTiny = std::numeric_limits<T>::min();

  Raw raw;

  Number() = default;
  // NOLINTNEXTLINE(*-explicit-constructor): constants are written as they are in formulas
  Number(double value) : raw(static_cast<T>(value) - Raw{}) {}
  static Number of(Raw raw) {
    Number number;
    number.raw = raw;
    return number;
  }
  // The number whose lane k holds entry(k).
  template <class Entry>
  static Number gather(Entry entry) {
    if constexpr (Lanes == 1) {
      return of(entry(0));
    } else {
      Raw raw{};
#pragma GCC unroll 16
      for (int lane = 0; lane < Lanes; ++lane) raw[lane] = entry(lane);
      return of(raw);
    }
  }
  T operator[]([[maybe_unused]] int lane) const {
    if constexpr (Lanes == 1) {
      return raw;
    } else {
      return raw[lane];
    }
  }

  friend Number operator+(Number a, Number b) { return of(a.raw + b.raw); }
  friend Number operator-(Number a, Number b) { return of(a.raw - b.raw); }
  friend Number operator*(Number a, Number b) { return of(a.raw * b.raw); }
  friend Number operator/(Number a, Number b) { return of(a.raw / b.raw); }
  friend Number operator-(Number a) { return of(-a.raw); }
  void operator+=(Number b) { raw += b.raw; }
  friend Flag operator<(Number a, Number b) { return Flag::of(a.raw < b.raw); }
  friend Flag operator<=(Number a, Number b) { return Flag::of(a.raw <= b.raw); }
  friend Flag operator==(Number a, Number b) { return Flag::of(a.raw == b.raw); }
  friend Flag operator>(Number a, Number b) { return b < a; }
  friend Flag operator>=(Number a, Number b) { return b <= a; }

  friend Number where(Flag flag, Number yes, Number no) {
    return of(bit_cast<Raw>((flag.bits & yes.bits()) | (~flag.bits & no.bits())));
  }
  // NOLINTNEXTLINE(misc-redundant-expression): only a NaN differs from itself.
  friend Flag is_nan(Number a) { return Flag::of(a.raw != a.raw); }
  friend Flag is_finite(Number a) { return abs(a) < HUGE_VAL; }
  // As in JAX, NaN wins.
  friend Number maximum(Number a, Number b) { return where((a > b) | is_nan(a), a, b); }
  friend Number minimum(Number a, Number b) { return where((a < b) | is_nan(a), a, b); }
  friend Number abs(Number a) { return a.keeping(std::numeric_limits<Integer>::max()); }
  friend Number square(Number a) { return a * a; }
  // These four are for algorithms that take complex numbers too.
  friend Number squared_abs(Number a) { return a * a; }
  friend Number real_part(Number a) { return a; }
  friend Number conj(Number a) { return a; }
  friend Number multiply_add(Number a, Number b, Number c) { return c + a * b; }
  friend Number sqrt(Number a) {
    return gather([a](int lane) { return std::sqrt(a[lane]); });
  }
  // a b + c, rounded once.
  friend Number fused(Number a, Number b, Number c) {
    return gather([=](int lane) { return std::fma(a[lane], b[lane], c[lane]); });
  }
  // With half its bits, so that the product of any two is exact.
  friend Number leading_half(Number a) { return a.keeping(-(Integer{1} << (kMantissa / 2 + 1))); }
  // top / bottom, where nothing out of nothing counts as zero.
  friend Number ratio(Number top, Number bottom) { return where(top == 0, 0, top / bottom); }
  // Rounded down to a power of two: a factor that scales without rounding error.
  friend Number power_of_two(Number a) {
    return a.keeping(bit_cast<Integer>(std::numeric_limits<T>::infinity()));
  }
  // Replaces a by b in the flagged lanes.
  friend void update(Flag flag, Number& a, Number b) { a = where(flag, b, a); }
  // Left to itself the compiler loads a factor again for each use, and loads then limit the speed.
  [[gnu::always_inline]] friend Number in_register(Number a) {
#ifdef __AVX2__
    asm("" : "+v"(a.raw));
#endif
    return a;
  }

 private:
  [[nodiscard]] Bits bits() const { return bit_cast<Bits>(raw); }
  [[nodiscard]] Number keeping(Integer kept) const { return of(bit_cast<Raw>(bits() & kept)); }
};

template <class V>
using Flag = typename V::Flag;
template <class V>
using Magnitude = typename V::Magnitude;
template <class T>
using InLanes = Number<T, kRegisterBytes / sizeof(T)>;
template <class T>
using Alone = Number<T, 1>;

// Transposes a square of registers: entry k of register i and entry i of register k change places.
// It takes one perfect shuffle of all registers for each bit of a lane's number.
template <class V, size_t... Lane>
[[gnu::always_inline]] inline void transpose_lanes(std::array<V, V::kLanes>& square,
                                                   std::index_sequence<Lane...> /*lanes*/) {
  constexpr int kLanes = V::kLanes, kHalf = kLanes / 2;
#pragma GCC unroll 4
  for (int bit = 1; bit < kLanes; bit *= 2) {
    const auto old = square;
#pragma GCC unroll 8
    for (int i = 0; i < kHalf; ++i) {
      const auto a = old[i].raw, b = old[i + kHalf].raw;
      square[2 * i].raw = GTARE_SHUFFLE(V, a, b, (Lane / 2 + Lane % 2 * kLanes)...);
      square[2 * i + 1].raw = GTARE_SHUFFLE(V, a, b, (kHalf + Lane / 2 + Lane % 2 * kLanes)...);
    }
  }
}

// The number if it is positive and finite, and else 1.
template <class V>
V or_one(V x) {
  return where((x > 0) & (x < HUGE_VAL), x, 1);
}

// One for each lane in which the flag holds. Counts are kept as numbers.
template <class V>
V count(Flag<V> flag) {
  return where(flag, V(1), V(0));
}

}  // namespace gtare
