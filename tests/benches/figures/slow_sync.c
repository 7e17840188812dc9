/* Preloaded into a process, it adds SYNC_DELAY_MS to each sync, which makes a local disk behave like a network volume. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

static int delayed(const char *name, int descriptor) {
  struct timespec left = {.tv_sec = SYNC_DELAY_MS / 1000, .tv_nsec = SYNC_DELAY_MS % 1000 * 1000000L};
  while (nanosleep(&left, &left) != 0) {
  }
  int (*real)(int) = (int (*)(int))dlsym(RTLD_NEXT, name);
  return real(descriptor);
}

int fdatasync(int descriptor) { return delayed(__func__, descriptor); }

int fsync(int descriptor) { return delayed(__func__, descriptor); }
