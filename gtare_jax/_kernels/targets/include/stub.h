// What XLA calls in place of a CPU's kernel, which may not have been built yet. Each kernel has a
// copy of this library. Until the kernel is there, a call asks a function of Python's to build it.
#pragma once

#include "handler.h"

// This header is a whole library, and XLA sets the type of a handler.
// NOLINTBEGIN(misc-definitions-in-headers, misc-const-correctness)
using Handler = XLA_FFI_Error* (*)(XLA_FFI_CallFrame*);
static Handler kernel = nullptr, builder = nullptr;
static int building = 0;  // the calls that may be in Python

EXPORTED void gtare_set_kernel(Handler handler) {
  __atomic_store_n(&kernel, handler, __ATOMIC_SEQ_CST);
}

// It returns once no call is in the former builder.
EXPORTED void gtare_set_builder(Handler handler) {
  __atomic_store_n(&builder, handler, __ATOMIC_SEQ_CST);
  while (__atomic_load_n(&building, __ATOMIC_SEQ_CST) > 0) sched_yield();
}

EXPORTED XLA_FFI_Error* gtare_error(const XLA_FFI_CallFrame* frame, const char* message) {
  return error_with(frame, message);
}

inline XLA_FFI_Error* build(XLA_FFI_CallFrame* frame) {
  __atomic_add_fetch(&building, 1, __ATOMIC_SEQ_CST);
  const Handler handler = __atomic_load_n(&builder, __ATOMIC_SEQ_CST);
  auto* const error = handler != nullptr ? handler(frame) : error_with(frame, "Python has ended.");
  __atomic_sub_fetch(&building, 1, __ATOMIC_SEQ_CST);
  return error;
}

EXPORTED XLA_FFI_Error* gtare_stub(XLA_FFI_CallFrame* frame) {
  // When the stub is registered, XLA calls it to ask for the version of this interface.
  auto* const extension = frame->extension_start;
  if (extension != nullptr && extension->type == XLA_FFI_Extension_Metadata) {
    reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata->api_version = {
        XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    return nullptr;
  }
  if (__atomic_load_n(&kernel, __ATOMIC_SEQ_CST) == nullptr) {
    if (auto* const error = build(frame)) return error;
  }
  return __atomic_load_n(&kernel, __ATOMIC_SEQ_CST)(frame);
}
// NOLINTEND(misc-definitions-in-headers, misc-const-correctness)
