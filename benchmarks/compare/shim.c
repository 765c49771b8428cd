/* Preloaded in front of clknetsim.so, whose sockets differ from a kernel's in ways that CPython notices.
   Nothing here touches a packet or the passage of time. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/net_tstamp.h>
#include <poll.h>
#include <stdarg.h>
#include <stdbool.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>

#define FIRST_FD 100 /* clknetsim's sockets have these descriptors */
#define FD_COUNT 20
#define UNDER(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

struct stamping {
    bool wanted; /* the program has asked for transmit timestamps */
    bool queued; /* one is waiting in the error queue */
};

static struct stamping *stamping_of(int fd) {
    static struct stamping table[FD_COUNT];
    return fd >= FIRST_FD && fd < FIRST_FD + FD_COUNT ? &table[fd - FIRST_FD] : NULL;
}

/* clknetsim knows no flags in a socket's type, nor the ioctls that set them later. */
int socket(int domain, int type, int protocol) {
    int fd = UNDER(socket)(domain, type & ~(SOCK_CLOEXEC | SOCK_NONBLOCK), protocol);
    struct stamping *stamping = stamping_of(fd);
    if (stamping)
        *stamping = (struct stamping){0};
    return fd;
}

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    bool flag = request == FIONBIO || request == FIOCLEX || request == FIONCLEX;
    return flag ? 0 : UNDER(ioctl)(fd, request, argument);
}

/* CPython uses the large-file calls, and clknetsim's devices answer only to the plain ones. */
static bool is_simulated(const char *path) {
    return !strncmp(path, "/dev/ptp", 8) || !strncmp(path, "/dev/pps", 8);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = va_arg(rest, mode_t);
    va_end(rest);
    return is_simulated(path) ? UNDER(open)(path, flags) : UNDER(open64)(path, flags, mode);
}

int stat64(const char *path, struct stat64 *status) {
    if (!is_simulated(path))
        return UNDER(stat64)(path, status);
    *status = (struct stat64){.st_mode = S_IFCHR | 0660};
    return 0;
}

/* A simulated machine never sleeps. */
int clock_gettime(clockid_t id, struct timespec *reading) {
    return UNDER(clock_gettime)(id == CLOCK_BOOTTIME ? CLOCK_MONOTONIC : id, reading);
}

/* clknetsim neither signals a waiting timestamp nor says when the error queue is empty. */
int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
    int status = UNDER(setsockopt)(fd, level, name, value, length);
    struct stamping *stamping = stamping_of(fd);
    if (stamping && status == 0 && level == SOL_SOCKET && name == SO_TIMESTAMPING)
        stamping->wanted = *(const int *)value & SOF_TIMESTAMPING_TX_SOFTWARE;
    return status;
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
    ssize_t length = UNDER(sendmsg)(fd, message, flags);
    struct stamping *stamping = stamping_of(fd);
    if (stamping && length >= 0)
        stamping->queued |= stamping->wanted;
    return length;
}

ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
    struct stamping *stamping = flags & MSG_ERRQUEUE ? stamping_of(fd) : NULL;
    if (stamping && !stamping->queued) {
        errno = EAGAIN;
        return -1;
    }
    if (stamping)
        stamping->queued = false;
    return UNDER(recvmsg)(fd, message, flags);
}

/* It also reports any real descriptor as ready, so those are hidden from it. */
int poll(struct pollfd *watched, nfds_t count, int timeout_ms) {
    struct pollfd simulated[count + 1];
    int stamps = 0;
    for (nfds_t i = 0; i < count; i++) {
        struct stamping *stamping = stamping_of(watched[i].fd);
        bool queued = stamping && stamping->queued;
        simulated[i] = (struct pollfd){stamping ? watched[i].fd : -1, watched[i].events, queued ? POLLERR : 0};
        stamps += queued;
    }
    int ready = stamps ? stamps : UNDER(poll)(simulated, count, timeout_ms);
    for (nfds_t i = 0; i < count; i++)
        watched[i].revents = simulated[i].revents;
    return ready;
}
