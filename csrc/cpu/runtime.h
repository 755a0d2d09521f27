// Threads, Ctrl-C and errors: what every entry point needs around its arithmetic.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <ctime>
#include <exception>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace hypcore {

// Three functions of the Python interpreter that calls us.
struct Interpreter {
  void* (*release_lock)();
  void (*acquire_lock)(void*);
  int (*check_signals)();
};

enum Status { kOk = 0, kInterrupted = 1, kOutOfMemory = 2 };

using Clock = std::chrono::steady_clock;

// A team waits for its slowest thread, which on a busy machine may not be running at all. So the
// time that teams save or lose is added up, and after a net loss, work stays on one thread for long
// enough to make that loss small. A team's threads also spin for a while after their work, so time
// for which a call without a team was kept from running counts as lost too.
class TeamLedger {
 public:
  static bool is_paused() { return Clock::now() < paused_until_.load(); }

  static void record(Clock::duration saved) {
    const Clock::duration balance = std::min(credit_.load() + saved, kMostCredit);
    credit_ = std::max(balance, Clock::duration::zero());
    if (balance.count() < 0) paused_until_ = Clock::now() + std::min(-64 * balance, kLongestPause);
  }

  static Clock::duration thread_time() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  }

  // Advances while this thread does not run.
  static Clock::duration idle_time() { return Clock::now().time_since_epoch() - thread_time(); }

 private:
  static constexpr Clock::duration kMostCredit = std::chrono::milliseconds(8);
  static constexpr Clock::duration kLongestPause = std::chrono::milliseconds(1000);
  static inline std::atomic<Clock::duration> credit_{kMostCredit};
  static inline std::atomic<Clock::time_point> paused_until_{};
};

// One call from Python. The interpreter lock is released for as long as it lasts.
class Call {
 public:
  // Below this many multiply-adds, waking a thread costs more than it saves.
  static constexpr double kParallelWork = 1e6;

  template <class Body>
  static int run(const Interpreter* python, int threads, Body body) {
    Call call(*python, threads);
    const bool watched = threads > 1 && !TeamLedger::is_paused();
    const Clock::duration idle = watched ? TeamLedger::idle_time() : Clock::duration();
    call.guard([&] { body(call); });
    if (watched && !call.had_team_) TeamLedger::record(idle - TeamLedger::idle_time());
    python->acquire_lock(call.lock_state_);
    return call.status_;
  }

  int threads_for(double work) const {
    return work < kParallelWork || in_team_ || TeamLedger::is_paused() ? 1 : threads_;
  }

  // Unwinds if the call must stop. The calling thread also runs Python's signal handlers, whose
  // exception is then pending when the call returns.
  void poll() {
    if (status_ != kOk) throw Stop();
    if (std::this_thread::get_id() != caller_ || Clock::now() < next_poll_) return;
    python_.acquire_lock(lock_state_);
    if (python_.check_signals() != 0) status_ = kInterrupted;
    lock_state_ = python_.release_lock();
    next_poll_ = Clock::now() + kPollInterval;
    if (status_ != kOk) throw Stop();
  }

  // Runs body(0) … body(tasks − 1). A thread begins with the same share of them each time, whose
  // data may still be in its cache, and then helps with the other shares.
  template <class Body>
  void parallel_for(int64_t tasks, int threads, Body body) {
    if (threads > 1 && tasks > 1) {
      const Clock::time_point start = Clock::now();
      std::atomic<int64_t> worked{0};
      std::vector<Share> shares(threads);
      had_team_ = in_team_ = true;
#pragma omp parallel num_threads(threads)
      {
        const Clock::duration before = TeamLedger::thread_time();
        for (int step = 0; step < threads; ++step) {
          const int owner = (thread_number() + step) % threads;
          const int64_t first = tasks * owner / threads, end = tasks * (owner + 1) / threads;
          for (int64_t task; status_ == kOk && (task = first + shares[owner].begun++) < end;) {
            guard([&] { poll(), body(task); });
          }
        }
        worked += (TeamLedger::thread_time() - before).count();
      }
      in_team_ = false;
      TeamLedger::record(Clock::duration(worked.load()) - (Clock::now() - start));
      poll();
    } else {
      for (int64_t task = 0; task < tasks; ++task) poll(), body(task);
    }
  }

  // Runs body(begin, end) over [0, count), in ranges that are multiples of `grain` long.
  template <class Body>
  void parallel_ranges(int64_t count, int64_t grain, double work_each, Body body) {
    const int64_t length = grain * (1 + int64_t(kParallelWork / (grain * work_each + 1)));
    parallel_for((count + length - 1) / length, threads_for(count * work_each), [&](int64_t task) {
      const int64_t begin = task * length;
      body(begin, begin + length < count ? begin + length : count);
    });
  }

 private:
  static constexpr std::chrono::milliseconds kPollInterval{50};
  struct Stop {};
  struct alignas(64) Share {
    std::atomic<int64_t> begun{0};
  };

  static int thread_number() {
#ifdef _OPENMP
    return omp_get_thread_num();
#else
    return 0;
#endif
  }

  Call(const Interpreter& python, int threads)
      : python_(python), threads_(threads), lock_state_(python.release_lock()) {}

  // No exception may leave a thread or cross the C interface.
  template <class Body>
  void guard(Body body) {
    try {
      body();
    } catch (const Stop&) {
    } catch (const std::exception&) {  // only allocation throws
      status_ = kOutOfMemory;
    }
  }

  const Interpreter& python_;
  const int threads_;
  void* lock_state_;
  bool had_team_ = false, in_team_ = false;
  std::atomic<int> status_{kOk};
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kPollInterval;
};

}  // namespace hypcore
