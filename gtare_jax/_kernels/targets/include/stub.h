// What XLA calls in place of a CPU's kernel, which may not have been built yet. Each kernel has a
// copy of this library, whose target is first a function of Python's, and then the kernel itself.
#pragma once

#include "handler.h"

using Handler = XLA_FFI_Error* (*)(XLA_FFI_CallFrame*);
static Handler target = nullptr;

EXPORTED void gtare_forward_to(Handler handler) {
  __atomic_store_n(&target, handler, __ATOMIC_RELEASE);
}

EXPORTED XLA_FFI_Error* gtare_error(const XLA_FFI_CallFrame* frame, const char* message) {
  return error_with(frame, message);
}

EXPORTED XLA_FFI_Error* gtare_stub(XLA_FFI_CallFrame* frame) {
  // When the stub is registered, XLA calls it to ask for the version of this interface.
  auto* const extension = frame->extension_start;
  if (extension != nullptr && extension->type == XLA_FFI_Extension_Metadata) {
    reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata->api_version = {
        XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    return nullptr;
  }
  return __atomic_load_n(&target, __ATOMIC_ACQUIRE)(frame);
}
