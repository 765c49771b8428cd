/* Preloaded in front of clknetsim.so for every daemon, where the card is to have no cross timestamps.
   clknetsim's own are perfect, and a program that finds them never meets the noise of reading the clock. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/ptp_clock.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    const char *best = getenv("CARD_READING");
    unsigned int number = request;
    if ((number == PTP_SYS_OFFSET_PRECISE && strcmp(best, "precise")) ||
        (number == PTP_SYS_OFFSET_EXTENDED && !strcmp(best, "basic"))) {
        errno = EOPNOTSUPP;
        return -1;
    }
    return ((__typeof__(&ioctl))dlsym(RTLD_NEXT, "ioctl"))(fd, request, argument);
}
