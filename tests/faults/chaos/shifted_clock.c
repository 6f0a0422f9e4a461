/* Preloaded into a process, this shifts its wall clock by the seconds in the file that
 * SHIFTED_CLOCK names. The file is mapped, so writing to it makes the clock jump. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* Looked up at first use, since an allocator may ask the time before any constructor has run. */
#define REAL(name) static __typeof__(name) *real; if (!real) real = dlsym(RTLD_NEXT, #name)

static int64_t no_shift_s;
static volatile int64_t *shift_s = &no_shift_s;

__attribute__((constructor)) static void map_shift(void) {
  int file = open(getenv("SHIFTED_CLOCK"), O_RDONLY);
  void *mapped = mmap(NULL, sizeof *shift_s, PROT_READ, MAP_SHARED, file, 0);
  if (mapped == MAP_FAILED) abort();
  close(file);
  shift_s = mapped;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
  REAL(clock_gettime);
  int result = real(clock, now);
  if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) now->tv_sec += *shift_s;
  return result;
}

int gettimeofday(struct timeval *now, void *zone) {
  struct timespec exact;
  clock_gettime(CLOCK_REALTIME, &exact);
  now->tv_sec = exact.tv_sec;
  now->tv_usec = exact.tv_nsec / 1000;
  return 0;
}

time_t time(time_t *out) {
  struct timespec exact;
  clock_gettime(CLOCK_REALTIME, &exact);
  if (out) *out = exact.tv_sec;
  return exact.tv_sec;
}

/* The kernel's clock is not shifted, so deadlines are shifted back, or gRPC's timers would spin. */

int pthread_cond_timedwait(pthread_cond_t *cond, pthread_mutex_t *mutex, const struct timespec *at) {
  REAL(pthread_cond_timedwait);
  struct timespec deadline = *at;
  if (deadline.tv_sec > 1000000000) deadline.tv_sec -= *shift_s; /* Else it is monotonic. */
  return real(cond, mutex, &deadline);
}

long syscall(long number, ...) {
  REAL(syscall);
  long args[6];
  va_list list;
  va_start(list, number);
  for (int i = 0; i < 6; i++) args[i] = va_arg(list, long);
  va_end(list);
  struct timespec deadline;
  if (number == SYS_futex && (args[1] & FUTEX_CLOCK_REALTIME) && args[3]) {
    deadline = *(struct timespec *)args[3];
    deadline.tv_sec -= *shift_s;
    args[3] = (long)&deadline;
  }
  return real(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}
