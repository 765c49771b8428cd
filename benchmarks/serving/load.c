/* Sends NTP requests to 127.0.0.1 from many addresses of 127.0.0.0/8, and checks the replies.
 *
 *     load PORT REQUESTS SIZE CLIENTS WINDOW PER_SECOND SECONDS REPLIES
 *
 * REQUESTS is a file of requests of SIZE bytes, each with its number at the end of its transmit timestamp.
 * At most WINDOW are unanswered at a time. If PER_SECOND is not 0 they leave one by one, at that rate.
 * The latest reply to each goes to the file REPLIES. It prints how many were sent, good and bad.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

enum { BATCH = 64, LONGEST = 1536, FIRST_CLIENT = 0x7f100000, LOST_AFTER_MS = 20 };

static double now(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static uint32_t word(const unsigned char *at)
{
    uint32_t value;
    memcpy(&value, at, sizeof value);
    return ntohl(value);
}

static int is_recent(const unsigned char *timestamp, double unix_now)
{
    uint32_t seconds = word(timestamp) - 2208988800u;
    double age = unix_now - seconds - word(timestamp + 4) / 4294967296.0;
    return age > -0.001 && age < 1;
}

int main(int argc, char **argv)
{
    struct stat file;
    if (argc != 9 || stat(argv[2], &file))
        return 2;
    long size = atol(argv[3]), clients = atol(argv[4]), window = atol(argv[5]), count = file.st_size / size;
    double rate = atof(argv[6]), seconds = atof(argv[7]);
    unsigned char *requests = malloc(file.st_size), *replies = calloc(count, size);
    if (fread(requests, size, count, fopen(argv[2], "rb")) != (size_t)count)
        return 2;

    int sock = socket(AF_INET, SOCK_DGRAM, 0), room = 1 << 24;
    setsockopt(sock, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);
    struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    static unsigned char received[BATCH][LONGEST];
    static struct mmsghdr out[BATCH], in[BATCH];
    static struct iovec out_data[BATCH], in_data[BATCH];
    static struct {
        struct cmsghdr header;
        struct in_pktinfo source;
    } control[BATCH];
    for (int i = 0; i < BATCH; i++) {
        control[i].header = (struct cmsghdr){CMSG_LEN(sizeof(struct in_pktinfo)), IPPROTO_IP, IP_PKTINFO};
        out[i].msg_hdr = (struct msghdr){&server, sizeof server, out_data + i, 1, control + i, sizeof *control};
        in_data[i] = (struct iovec){received[i], LONGEST};
        in[i].msg_hdr = (struct msghdr){.msg_iov = in_data + i, .msg_iovlen = 1};
    }

    long sent = 0, good = 0, bad = 0, open = 0;
    for (double start = now(CLOCK_MONOTONIC), elapsed = 0; elapsed < seconds || open > 0;
         elapsed = now(CLOCK_MONOTONIC) - start) {
        long wanted = elapsed >= seconds ? 0 : window - open < BATCH ? window - open : BATCH;
        if (rate && wanted)
            wanted = sent < elapsed * rate;
        for (int i = 0; i < wanted; i++) {
            out_data[i] = (struct iovec){requests + (sent + i) % count * size, size};
            control[i].source.ipi_spec_dst.s_addr = htonl(FIRST_CLIENT + (sent + i) % clients);
        }
        if (wanted && (wanted = sendmmsg(sock, out, wanted, 0)) < 0)
            return 1;
        sent += wanted, open += wanted;
        if ((open >= window || elapsed >= seconds) && !poll(&(struct pollfd){sock, POLLIN}, 1, LOST_AFTER_MS))
            open = 0;
        int got = recvmmsg(sock, in, BATCH, MSG_DONTWAIT, NULL);
        double unix_now = now(CLOCK_REALTIME);
        for (int i = 0; i < got; i++) {
            unsigned char *reply = received[i];
            long number = word(reply + 28);
            open -= open > 0;
            if (in[i].msg_len == size && reply[0] == 0x24 && reply[1] == 1 && number < count &&
                !memcmp(reply + 24, requests + number * size + 40, 8) && is_recent(reply + 32, unix_now) &&
                is_recent(reply + 40, unix_now) && memcmp(reply + 32, reply + 40, 8) <= 0) {
                memcpy(replies + number * size, reply, size);
                good++;
            } else {
                bad++;
            }
        }
    }
    printf("%ld %ld %ld\n", sent, good, bad);
    FILE *output = fopen(argv[8], "wb");
    return fwrite(replies, size, count, output) != (size_t)count || fclose(output);
}
