/* ntpd-rs exits if it may not set the clock. Preloaded, this turns each of its writes into a read.
 * It grants nothing: the process has no CAP_SYS_TIME either way. */
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

int clock_adjtime(clockid_t clock, struct timex *timex)
{
    timex->modes = 0;
    return syscall(SYS_clock_adjtime, clock, timex);
}

int ntp_adjtime(struct timex *timex) { return clock_adjtime(CLOCK_REALTIME, timex); }

int adjtimex(struct timex *timex) { return clock_adjtime(CLOCK_REALTIME, timex); }
