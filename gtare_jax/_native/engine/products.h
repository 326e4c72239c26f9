// The matrix product: in registers across lanes, and by the BLAS for a game that is alone.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "batching.h"
#include "lapack.h"
#include "stacks.h"

namespace gtare {

// Where a product goes.
template <class V>
struct Target {
  V* data;
  ptrdiff_t down;
  bool add;    // to what is there
  bool upper;  // entries below the diagonal may be left out
};

template <int Height, int Width, class V, class Left, class Right>
[[gnu::always_inline]] inline void multiply_tile(Target<V> Z, const Left& A, const Right& B,
                                                 int top, int left) {
  V* corner = Z.data + top * Z.down + left;
  std::array<std::array<V, Width>, Height> sums;
#pragma GCC unroll 4
  for (int i = 0; i < Height; ++i) {
#pragma GCC unroll 4
    for (int j = 0; j < Width; ++j) sums[i][j] = Z.add ? corner[i * Z.down + j] : V(0);
  }
  for (int k = 0; k < A.columns; ++k) {
#pragma GCC unroll 4
    for (int i = 0; i < Height; ++i) {
      const V factor = in_register(A(top + i, k));
#pragma GCC unroll 4
      for (int j = 0; j < Width; ++j) sums[i][j] = multiply_add(factor, B(k, left + j), sums[i][j]);
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < Height; ++i) {
#pragma GCC unroll 4
    for (int j = 0; j < Width; ++j) corner[i * Z.down + j] = sums[i][j];
  }
}

// A tile's sums take half of the registers. They fill the pipelines, and leave room for the
// factors.
constexpr int kTileWidth = kRegisters / 8;
// A complex sum takes two registers.
template <class V>
constexpr int kTileHeight = std::is_same_v<V, Magnitude<V>> ? 4 : 2;

// The columns from `left` on, in tiles that are as wide as fit.
template <int Height, int Width, class V, class Left, class Right>
[[gnu::always_inline]] inline void multiply_rows(Target<V> Z, const Left& A, const Right& B,
                                                 int top, int left) {
  for (; left + Width <= B.columns; left += Width) multiply_tile<Height, Width>(Z, A, B, top, left);
  if constexpr (Width > 1) multiply_rows<Height, Width / 2>(Z, A, B, top, left);
}

// The rows from `top` on, likewise.
template <int Height, class V, class Left, class Right>
[[gnu::always_inline]] inline void multiply_from(Target<V> Z, const Left& A, const Right& B,
                                                 int top) {
  for (; top + Height <= A.rows; top += Height) {
    multiply_rows<Height, kTileWidth>(Z, A, B, top, Z.upper ? top : 0);
  }
  if constexpr (Height > 1) multiply_from<Height / 2>(Z, A, B, top);
}

template <class V, class Rows, class Inner, class Columns>
void multiply_in_lanes(Target<V> Z, View<V, Rows, Inner> A, View<V, Inner, Columns> B) {
  multiply_from<kTileHeight<V>>(Z, A, B, 0);
}

// OpenBLAS starts its threads for a product with more than this cubed of multiplications.
constexpr int kBlasTile = 64;

template <class V>
void multiply_by_blas(Target<V> Z, View<V, int, int> A, View<V, int, int> B) {
  using T = typename V::Scalar;
  const auto tiles = [](int size) { return (size + kBlasTile - 1) / kBlasTile; };
  // Tiles of equal size, in whole vector registers.
  const auto edge = [&](int size) { return ((size - 1) / tiles(size) / 8 + 1) * 8; };
  const int height = edge(A.rows), width = edge(B.columns), depth = edge(A.columns);
  const auto form = [](const auto& X) { return X.across == 1 && X.down >= X.columns ? "N" : "T"; };
  const auto lead = [&](const auto& X) { return int(*form(X) == 'N' ? X.down : X.across); };
  const int lda = lead(A), ldb = lead(B), ldz = static_cast<int>(Z.down), across = tiles(B.columns);
  const auto tile = [&](int index) {
    const int top = index / across * height, left = index % across * width;
    const int m = std::min(height, A.rows - top), n = std::min(width, B.columns - left);
    if (Z.upper && left + n <= top) return;
    for (int first = 0; first < A.columns; first += depth) {
      const int k = std::min(depth, A.columns - first);
      const T one = 1, kept = Z.add || first > 0 ? one : T{};
      // Stored by columns, these are the transposes, and Z' = B'A'.
      lapack<T>.gemm(form(B), form(A), &n, &m, &k, &one, &B(first, left), &ldb, &A(top, first),
                     &lda, &kept, Z.data + top * Z.down + left, &ldz);
    }
  };
  const int parts = tiles(A.rows) * across;
  parts == 1 ? tile(0) : share(parts, tile);
}

template <class V, class Rows, class Inner, class Columns>
void multiply(Target<V> Z, View<V, Rows, Inner> A, View<V, Inner, Columns> B) {
  if constexpr (V::kLanes == 1) {
    if (A.rows > 0 && A.columns > 0 && B.columns > 0) return multiply_by_blas(Z, A, B);
  }
  multiply_in_lanes(Z, A, B);
}

template <class Left, class Right>
auto blank_product(const Left& A, const Right& B) {
  using V = std::decay_t<decltype(A(0, 0))>;
  return Matrix<V, decltype(A.rows), decltype(B.columns)>(A.rows, B.columns);
}

template <class Left, class Right>
auto mul(const Left& A, const Right& B) {
  auto Z = blank_product(A, B);
  multiply({Z.data(), Z.columns, false, false}, A.view(), B.view());
  return Z;
}

// Z + AB.
template <class Sum, class Left, class Right>
Sum add_product(Sum Z, const Left& A, const Right& B) {
  multiply({Z.data(), Z.columns, true, false}, A.view(), B.view());
  return Z;
}

// The same two where the result is known to be symmetric, at little more than half the cost.
template <class Sum, class Left, class Right>
Sum add_symmetric_product(Sum Z, const Left& A, const Right& B, bool add = true) {
  multiply({Z.data(), Z.columns, add, true}, A.view(), B.view());
  above_diagonal(Z.rows, [&](int i, int j) { Z(j, i) = Z(i, j); });
  return Z;
}

template <class V, class N, class Left, class Right>
void add_symmetric_product_where(Flag<V> flag, Matrix<V, N>& Z, const Left& A, const Right& B) {
  update(flag, Z, add_symmetric_product(all(flag) ? std::move(Z) : Z, A, B));
}

template <class Left, class Right>
auto symmetric_product(const Left& A, const Right& B) {
  return add_symmetric_product(blank_product(A, B), A, B, false);
}

}  // namespace gtare
