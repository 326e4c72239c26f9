// Run a kernel for XLA on a CPU: gather the problems into registers, and share them among its
// threads. This uses XLA's C interface, because its C++ one takes seconds to compile.
#pragma once

#include <sched.h>

#include "product.h"
#include "xla/ffi/api/c_api.h"

#define EXPORTED extern "C" __attribute__((visibility("default")))

// The first operand holds the number of problems, and the step of each other operand.
class Buffers {
 public:
  explicit Buffers(const XLA_FFI_CallFrame* frame) : frame_(frame) {}

  [[nodiscard]] Place count() const { return sizes()[0]; }

  template <class T>
  [[nodiscard]] const T* input(int k, Place problem) const {
    return data<T>(frame_->args.args[k + 1]) + problem * sizes()[k + 1];
  }

  template <class T>
  [[nodiscard]] T* output(int k, Place problem, Place size) const {
    return data<T>(frame_->rets.rets[k]) + problem * size;
  }

  // Output k of a problem that skips the kernel: a copy of an input, or zeros if that is -1.
  template <class T>
  void keep(int k, int old, Place problem, Place size) const {
    T* const to = output<T>(k, problem, size);
    if (old < 0) {
      __builtin_memset(to, 0, size * sizeof(T));
    } else {
      __builtin_memcpy(to, input<T>(old, problem), size * sizeof(T));
    }
  }

 private:
  template <class T>
  static T* data(void* buffer) {
    return static_cast<T*>(static_cast<XLA_FFI_Buffer*>(buffer)->data);
  }
  [[nodiscard]] const int* sizes() const { return data<int>(frame_->args.args[0]); }

  const XLA_FFI_CallFrame* frame_;
};

template <class T>
INLINE void put(V<T>& to, int lane, T x) {
  to[lane] = x;
}
INLINE void put(V<bool>& to, int lane, bool x) { to[lane] = -static_cast<int>(x); }
template <class T>
INLINE void put(V<Complex<T>>& to, int lane, Complex<T> x) {
  to.real[lane] = x.real;
  to.imag[lane] = x.imag;
}

template <class X>
INLINE auto in_lane(const X& x, int lane) {
  return x[lane];
}
template <class X>
INLINE auto in_lane(const Complex<X>& x, int lane) {
  return as_complex(in_lane(x.real, lane), in_lane(x.imag, lane));
}

// Real numbers are moved in squares of one register for each lane.
template <class T>
inline constexpr bool kIsReal = false;
template <>
inline constexpr bool kIsReal<float> = true;
template <>
inline constexpr bool kIsReal<double> = true;

// Consecutive entries of array k. The next trip of a scan will want those that lie `ahead` further.
struct Window {
  int k;
  Place start, size;
  Long ahead;
};

// The problems in one register. If there are too few, the last fills the other lanes too.
struct Group {
  Buffers buffers;
  Place problems[kLanes];

  template <class T>
  __attribute__((noinline)) void load(V<T>* to, Window window) const {
    const T* from[kLanes];
    for (int j = 0; j < kLanes; ++j)
      from[j] = buffers.input<T>(window.k, problems[j]) + window.start;
    Place i = 0;
    if constexpr (kIsReal<T>) {
      for (; i + kLanes <= window.size; i += kLanes) {
        V<T> square[kLanes];
        UNROLLED for (int j = 0; j < kLanes; ++j) {
          __builtin_memcpy(&square[j], from[j] + i, sizeof(V<T>));
          __builtin_prefetch(from[j] + i + window.ahead, 0, 2);
        }
        transpose(square);
        UNROLLED for (int j = 0; j < kLanes; ++j) to[i + j] = square[j];
      }
    }
    for (; i < window.size; ++i) {
      UNROLLED for (int j = 0; j < kLanes; ++j) put(to[i], j, from[j][i]);
    }
  }

  // The output has `whole` entries for each problem.
  template <class T>
  __attribute__((noinline)) void store(const V<T>* from, Window window, Place whole) const {
    T* to[kLanes];
    for (int j = 0; j < kLanes; ++j)
      to[j] = buffers.output<T>(window.k, problems[j], whole) + window.start;
    Place i = 0;
    if constexpr (kIsReal<T>) {
      for (; i + kLanes <= window.size; i += kLanes) {
        V<T> square[kLanes];
        UNROLLED for (int j = 0; j < kLanes; ++j) square[j] = from[i + j];
        transpose(square);
        UNROLLED for (int j = 0; j < kLanes; ++j) {
          __builtin_memcpy(to[j] + i, &square[j], sizeof(V<T>));
          __builtin_prefetch(to[j] + i + window.ahead, 1, 2);
        }
      }
    }
    for (; i < window.size; ++i) {
      UNROLLED for (int j = 0; j < kLanes; ++j) to[j][i] = in_lane(from[i], j);
    }
  }
};

using Skips = bool (*)(const Buffers&, Place);
using Run = void (*)(const Group&, char*);

// What the threads of one call share. The last to leave frees it, and the list that follows it.
struct Work {
  Buffers buffers;
  Run run;
  Place bytes;  // of one thread's work space
  Place count;  // of the problems in the list
  Place taken, done, owners;
  Place* list;
};

inline void leave(Work* work) {
  if (__atomic_sub_fetch(&work->owners, 1, __ATOMIC_ACQ_REL) == 0) __builtin_free(work);
}

// Runs groups until none is left, and returns false if it has no memory to. A thread that starts
// after the call has returned finds no group, and so never touches XLA's buffers.
inline bool take_groups(Work* work) {
  char* const memory = static_cast<char*>(__builtin_malloc(work->bytes + 2UL * kRegisterBytes));
  if (memory == nullptr) return false;
  char* const aligned = memory + (-reinterpret_cast<Place>(memory) & (2 * kRegisterBytes - 1));
  for (Place first = 0;
       (first = __atomic_fetch_add(&work->taken, kLanes, __ATOMIC_RELAXED)) < work->count;) {
    Group group{work->buffers, {}};
    for (Place lane = 0; lane < kLanes; ++lane) {
      group.problems[lane] = work->list[smaller(first + lane, work->count - 1)];
    }
    work->run(group, aligned);
    __atomic_fetch_add(&work->done, kLanes, __ATOMIC_RELEASE);
  }
  __builtin_free(memory);
  return true;
}

// XLA reports a failure here only if it has no pool, and the calling thread then does all the work.
inline bool succeeded(const XLA_FFI_Api* api, XLA_FFI_Error* error) {
  XLA_FFI_Error_Destroy_Args arguments{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  if (error != nullptr) api->XLA_FFI_Error_Destroy(&arguments);
  return error == nullptr;
}

inline void call_helpers(const XLA_FFI_CallFrame* frame, Work* work) {
  const XLA_FFI_Api* const api = frame->api;
  int64_t threads = 1;
  XLA_FFI_ThreadPool_NumThreads_Args question{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE,
                                              nullptr, frame->ctx, &threads};
  if (!succeeded(api, api->XLA_FFI_ThreadPool_NumThreads(&question))) return;
  const auto help = [](void* shared) {
    take_groups(static_cast<Work*>(shared));
    leave(static_cast<Work*>(shared));
  };
  XLA_FFI_ThreadPool_Schedule_Args task{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                        frame->ctx, help, work};
  for (Place k = 1; k < static_cast<Place>(threads) && k * kLanes < work->count; ++k) {
    __atomic_add_fetch(&work->owners, 1, __ATOMIC_RELAXED);
    if (!succeeded(api, api->XLA_FFI_ThreadPool_Schedule(&task))) leave(work);
  }
}

inline XLA_FFI_Error* error_with(const XLA_FFI_CallFrame* frame, const char* message) {
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message,
                                  XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return frame->api->XLA_FFI_Error_Create(&error);
}

inline XLA_FFI_Error* out_of_memory(const XLA_FFI_CallFrame* frame) {
  return error_with(frame, "Out of memory for work space.");
}

// `bytes` is the work space of one lane.
inline XLA_FFI_Error* handle(const XLA_FFI_CallFrame* frame, Skips skips, Run run, Place bytes) {
  const Buffers buffers(frame);
  auto* const work =
      static_cast<Work*>(__builtin_malloc(sizeof(Work) + buffers.count() * sizeof(Place)));
  if (work == nullptr) return out_of_memory(frame);
  *work = {buffers, run, bytes * kLanes, 0, 0, 0, 1, reinterpret_cast<Place*>(work + 1)};
  for (Place problem = 0; problem < buffers.count(); ++problem) {
    if (!skips(buffers, problem)) work->list[work->count++] = problem;
  }
  call_helpers(frame, work);
  const bool has_memory = take_groups(work);
  // No group starts after this. The wait is only for those that have, so it cannot deadlock.
  const Place taken = __atomic_fetch_add(&work->taken, work->count, __ATOMIC_RELAXED);
  while (__atomic_load_n(&work->done, __ATOMIC_ACQUIRE) < smaller(taken, work->count))
    sched_yield();
  leave(work);
  return has_memory ? nullptr : out_of_memory(frame);
}
