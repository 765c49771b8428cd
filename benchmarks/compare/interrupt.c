/* Preloaded in front of clknetsim.so, whose pulses are timestamped exactly. This adds the noise of a receiver
   and of an interrupt. A pulse's noise depends only on the seed and its second, so all daemons get the same. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/pps.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define UNDER(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))
#define BILLION 1000000000LL

/* The file PULSE_ERRORS has each pulse's error in nanoseconds, from the second CLKNETSIM_START_DATE on. */
static int64_t error_ns(int64_t second) {
    static FILE *errors;
    int64_t found = 0, index = second - atoll(getenv("CLKNETSIM_START_DATE"));
    if (!errors)
        errors = fopen(getenv("PULSE_ERRORS"), "rb");
    if (fseek(errors, index * sizeof found, SEEK_SET) || fread(&found, sizeof found, 1, errors) != 1)
        abort();
    return found;
}

int ioctl(int fd, unsigned long request, ...) {
    static int held = -1;
    va_list rest;
    va_start(rest, request);
    struct pps_fdata *data = va_arg(rest, void *);
    va_end(rest);
    int status = UNDER(ioctl)(fd, request, data);
    if (request != PPS_FETCH || status)
        return status;
    /* A kernel captures pulses while nobody has the device open, and clknetsim does not. */
    if (held < 0)
        held = UNDER(open)("/dev/pps0", O_RDONLY);
    struct pps_ktime *stamp = &data->info.assert_tu;
    if (stamp->sec) {
        int64_t time_ns = stamp->sec * BILLION + stamp->nsec;
        time_ns += error_ns((time_ns + BILLION / 2) / BILLION);
        stamp->sec = time_ns / BILLION;
        stamp->nsec = time_ns % BILLION;
    }
    return 0;
}
