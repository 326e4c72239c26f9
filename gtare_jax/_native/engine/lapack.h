// The BLAS and LAPACK that SciPy ships, for large games.
//
// They are called on tiles, which a BLAS runs on the calling thread. Its own threads would compete
// with XLA's, and their number would change the order of sums.
#pragma once

#include <array>
#include <type_traits>

namespace gtare {

template <class T>
struct Routines {
  void (*gemm)(const char* a_form, const char* b_form, const int* m, const int* n, const int* k,
               const T* alpha, const void* a, const int* lda, const void* b, const int* ldb,
               const T* beta, void* c, const int* ldc);
  void (*getf2)(const int* m, const int* n, void* a, const int* lda, int* pivots, int* info);
  void (*getri)(const int* n, void* a, const int* lda, const int* pivots, void* work,
                const int* work_size, int* info);
};

// Set once, when the library is loaded.
template <class T>
inline Routines<T> lapack{};

}  // namespace gtare
