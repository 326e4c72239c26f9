// Move matrices between XLA's arrays, of shape (games, rows, columns), and the lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "stacks.h"

namespace gtare {

// The number of games of an array to which the results of all games are added.
constexpr int64_t kSummed = 0;

struct Array {
  void* data;
  int64_t games;  // 1 for a block that the batch shares
  int rows, columns;

  [[nodiscard]] ptrdiff_t size() const { return static_cast<ptrdiff_t>(rows) * columns; }
  template <class T>
  [[nodiscard]] T* of(int64_t game) const {
    return static_cast<T*>(data) + (games <= 1 ? 0 : game) * size();
  }
};

// The games that are solved together. The lanes past `size` repeat the last of them.
template <class V>
struct Group {
  using T = typename V::Scalar;
  std::array<int64_t, V::kLanes> games;
  int size;

  // As many of the games from `first` to `end` as fit. With a list, those are places in it.
  Group(int64_t first, int64_t end, const int64_t* list = nullptr)
      : size(static_cast<int>(std::min<int64_t>(end - first, V::kLanes))) {
    for (int lane = 0; lane < V::kLanes; ++lane) {
      const int64_t place = std::min(first + lane, end - 1);
      games[lane] = list == nullptr ? place : list[place];
    }
  }

  // A function that gives entry (i, j) of each game's matrix.
  template <class Stored = T>
  [[nodiscard]] auto reader(const Array& array) const {
    std::array<const Stored*, V::kLanes> starts{};
    for (int lane = 0; lane < V::kLanes; ++lane) starts[lane] = array.of<Stored>(games[lane]);
    return [starts, columns = ptrdiff_t{array.columns}](int i, int j) {
      return V::gather([&](int lane) { return static_cast<T>(starts[lane][i * columns + j]); });
    };
  }

  [[nodiscard]] Matrix<V, int> read(const Array& array) const {
    return tabulate(array.rows, array.columns, reader(array));
  }

  template <class Stored = T>
  void write(const Array& array, const V* entries) const {
    const ptrdiff_t count = array.size();
    for (int lane = 0; lane < size; ++lane) {
      auto* matrix = array.of<Stored>(games[lane]);
      for (ptrdiff_t k = 0; k < count; ++k) matrix[k] = static_cast<Stored>(entries[k][lane]);
    }
  }

  template <class Stored = T>
  void add(const Array& array, const V* entries) const {
    const ptrdiff_t count = array.size();
    for (int lane = 0; lane < size; ++lane) {
      auto* matrix = array.of<Stored>(games[lane]);
      for (ptrdiff_t k = 0; k < count; ++k) matrix[k] += entries[k][lane];
    }
  }
};

// Calls work(group, false) on the games from `first` to `end`, and then work(group, true) on those
// that it has flagged. Gathered so, hard games do not hold up the others in their registers.
template <class V, class Work>
void in_two_rounds(int64_t first, int64_t end, Work work) {
  std::vector<int64_t> flagged;
  for (int64_t k = first; k < end; k += V::kLanes) {
    const Group<V> group(k, end);
    const V flags = count<V>(work(group, false));
    for (int lane = 0; lane < group.size; ++lane) {
      if (flags[lane] > 0) flagged.push_back(group.games[lane]);
    }
  }
  const auto left = static_cast<int64_t>(flagged.size());
  for (int64_t k = 0; k < left; k += V::kLanes) work(Group<V>(k, left, flagged.data()), true);
}

}  // namespace gtare
