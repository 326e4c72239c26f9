// Spread work over XLA's threads. No thread ever waits for work that has not started, so a pool
// that is busy or has a single thread cannot deadlock.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <thread>
#include <utility>

#include "memory.h"
#include "xla/ffi/api/ffi.h"

namespace gtare {

namespace ffi = xla::ffi;

// The threads that have no game of their own, and can help with a large one.
struct Helpers {
  ffi::ThreadPool* pool = nullptr;
  int64_t count = 0;
};
inline thread_local Helpers helpers;

// Runs part(0), ..., part(parts - 1), which must not throw. The caller takes every part that no
// helper has begun.
inline void share(int parts, const std::function<void(int)>& part) {
  struct Progress {
    std::atomic<int> begun{0}, finished{0};
  };
  const auto progress = std::make_shared<Progress>();
  // A helper that comes too late finds nothing to begin, and never touches `part`.
  const auto help = [progress, parts, &part] {
    for (int k = 0; (k = progress->begun++) < parts; ++progress->finished) part(k);
  };
  try {
    for (int64_t k = 0; k < std::min<int64_t>(helpers.count, parts - 1); ++k) {
      helpers.pool->Schedule([help] { help(); });
    }
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): there are fewer helpers
  }
  help();
  while (progress->finished < parts) std::this_thread::yield();
}

// Waking a thread takes as long as about this many multiplications in a small game.
constexpr double kWorthAThread = 2e5;

// Runs work(0), ..., work(groups - 1), each of about `cost` multiplications. The last thread to end
// calls `finish`, if there is one, and makes the future ready. `finish` must not throw.
inline ffi::Future for_each_group(ffi::ThreadPool pool, int64_t groups, double cost,
                                  std::function<void(int64_t)> work,
                                  std::function<void()> finish = {}) {
  const int64_t threads = std::max<int64_t>(pool.num_threads(), 1);
  const int64_t stride = std::max(static_cast<int64_t>(kWorthAThread / cost), int64_t{1});
  const int64_t workers = std::clamp<int64_t>(groups / stride, 1, threads);

  struct Job {
    std::function<void(int64_t)> work;
    std::function<void()> finish;
    ffi::Promise promise;
    std::atomic<int64_t> next{0}, working{1};
    std::atomic<bool> failed{false};
  };
  const auto job = std::make_shared<Job>();
  job->work = std::move(work);
  job->finish = std::move(finish);
  ffi::Future future(job->promise);

  const auto run = [=](Helpers spare) noexcept {
    Recycler recycler;  // NOLINT(misc-const-correctness): matrices change it
    helpers = spare;
    try {
      for (int64_t first = 0; !job->failed && (first = job->next.fetch_add(stride)) < groups;) {
        for (int64_t k = first; k < std::min(first + stride, groups); ++k) job->work(k);
      }
    } catch (const std::bad_alloc&) {
      job->failed = true;
    }
    if (--job->working > 0) return;
    if (!job->failed && job->finish) job->finish();
    if (!job->failed) return job->promise.SetAvailable();
    job->promise.SetError({ffi::ErrorCode::kResourceExhausted, "Out of memory for work space."});
  };
  for (int64_t k = 1; k < workers; ++k) {
    ++job->working;
    try {
      pool.Schedule([run] { run({}); });
    } catch (const std::bad_alloc&) {
      --job->working;
    }
  }
  // The pool's handle is valid only during this call, so only this thread may call for help.
  run({&pool, threads - workers});
  return future;
}

}  // namespace gtare
