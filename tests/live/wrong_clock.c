/* Preloaded, it sets a process's wall clock off by SKEW seconds.
 * libfaketime would also break Python's sleep, or else its timed waits. */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now)
{
	int result = syscall(SYS_clock_gettime, clock, now);
	if (result == 0 && clock == CLOCK_REALTIME)
		now->tv_sec += SKEW;
	return result;
}
