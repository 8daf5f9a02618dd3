/* Preloaded, it sets a process's wall clock off by SKEW seconds. Built with SKEW_FILE instead, it
 * takes them from the 64-bit number in that file, so that a test can step the clock.
 * libfaketime would also break Python's sleep, or else its timed waits. */
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#ifdef SKEW_FILE
static volatile int64_t *skew;
#define SKEW (skew ? *skew : 0)

__attribute__((constructor)) static void map_skew(void)
{
	int file = open(SKEW_FILE, O_RDONLY);
	void *mapped = mmap(NULL, sizeof *skew, PROT_READ, MAP_SHARED, file, 0);
	if (mapped == MAP_FAILED)
		abort();
	skew = mapped;
	close(file);
}
#endif

int clock_gettime(clockid_t clock, struct timespec *now)
{
	int result = syscall(SYS_clock_gettime, clock, now);
	if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE))
		now->tv_sec += SKEW;
	return result;
}

int gettimeofday(struct timeval *now, void *zone)
{
	int result = syscall(SYS_gettimeofday, now, zone);
	if (result == 0)
		now->tv_sec += SKEW;
	return result;
}

time_t time(time_t *copy)
{
	struct timespec now;
	clock_gettime(CLOCK_REALTIME, &now);
	if (copy)
		*copy = now.tv_sec;
	return now.tv_sec;
}
