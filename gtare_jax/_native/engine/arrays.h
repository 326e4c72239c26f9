// Move matrices between XLA's arrays, of shape (games, rows, columns), and the lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "stacks.h"

namespace gtare {

struct Array {
  void* data;
  int64_t games;  // 1 for a block that the batch shares
  int rows, columns;

  [[nodiscard]] ptrdiff_t size() const { return static_cast<ptrdiff_t>(rows) * columns; }
};

// The games that are solved together. Lanes past the end of the batch repeat its last game.
template <class V>
struct Group {
  using T = typename V::Real;
  int64_t first, end;

  // A function that gives entry (i, j) of each game's matrix.
  [[nodiscard]] auto reader(const Array& array) const {
    std::array<const T*, V::kLanes> starts{};
    for (int lane = 0; lane < V::kLanes; ++lane) {
      const int64_t game = array.games == 1 ? 0 : std::min(first + lane, end - 1);
      starts[lane] = static_cast<const T*>(array.data) + game * array.size();
    }
    return [starts, columns = ptrdiff_t{array.columns}](int i, int j) {
      return V::gather([&](int lane) { return starts[lane][i * columns + j]; });
    };
  }

  template <class Stored = T>
  void write(const Array& array, const V* entries) const {
    const ptrdiff_t size = array.size();
    for (int lane = 0; lane < end - first; ++lane) {
      Stored* matrix = static_cast<Stored*>(array.data) + (first + lane) * size;
      for (ptrdiff_t k = 0; k < size; ++k) matrix[k] = static_cast<Stored>(entries[k][lane]);
    }
  }
};

}  // namespace gtare
