// Work space. Matrices are values that come and go, so their memory is recycled.
//
// Never build a struct of matrices in nested braces before another matrix. If that one's allocation
// fails, GCC 12 destroys the members of the inner struct twice.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <new>
#include <utility>

namespace gtare {

// While one exists, its thread keeps freed blocks for reuse, in lists by size.
class Recycler {
 public:
  Recycler() : outer_(std::exchange(current, this)) {}
  Recycler(const Recycler&) = delete;
  Recycler& operator=(const Recycler&) = delete;
  ~Recycler() {
    current = outer_;
    for (Block* block : lists_) {
      while (block != nullptr) ::operator delete(std::exchange(block, block->next), kAlignment);
    }
  }

  static void* take(size_t bytes) {
    if (kSanitized) return ::operator new(bytes, kAlignment);
    Block*& list = current->lists_[order(bytes)];
    if (list == nullptr) return ::operator new(size_t{1} << order(bytes), kAlignment);
    return std::exchange(list, list->next);
  }
  static void give_back(void* memory, size_t bytes) {
    if (kSanitized) return ::operator delete(memory, kAlignment);
    Block*& list = current->lists_[order(bytes)];
    list = new (memory) Block{list};
  }

 private:
  struct Block {
    Block* next;
  };
#ifdef GTARE_SANITIZE
  static constexpr bool kSanitized = true;  // the sanitizer must see every block's true size
#else
  static constexpr bool kSanitized = false;
#endif
  static constexpr std::align_val_t kAlignment{64};  // a cache line
  static inline thread_local Recycler* current = nullptr;

  // The exponent of the smallest power of two that holds the bytes and a cache line.
  static int order(size_t bytes) { return 64 - __builtin_clzll((bytes - 1) | 63); }

  std::array<Block*, 64> lists_{};
  Recycler* outer_;
};

// An array of a length that is known only at run time. Its entries start undefined.
template <class T>
class Buffer {
 public:
  explicit Buffer(size_t size = 0)
      : size_(size),
        data_(size == 0 ? nullptr : static_cast<T*>(Recycler::take(size * sizeof(T)))) {}
  Buffer(const Buffer& other) : Buffer(other.size_) {
    if constexpr (sizeof(T) > sizeof(double)) {
      for (size_t k = 0; k < size_; ++k) data_[k] = other.data_[k];
    } else {
      std::copy_n(other.data_, size_, data_);  // the compiler would move these one at a time
    }
  }
  Buffer(Buffer&& other) noexcept
      : size_(std::exchange(other.size_, 0)), data_(std::exchange(other.data_, nullptr)) {}
  // With one operator that takes its argument by value, copying a matrix would count as noexcept.
  Buffer& operator=(const Buffer& other) {
    if (this != &other) *this = Buffer(other);
    return *this;
  }
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(size_, other.size_);
    std::swap(data_, other.data_);
    return *this;
  }
  ~Buffer() {
    if (data_ != nullptr) Recycler::give_back(data_, size_ * sizeof(T));
  }

  T* data() { return data_; }
  [[nodiscard]] const T* data() const { return data_; }

 private:
  size_t size_;
  T* data_;
};

}  // namespace gtare
