/* The five datagrams of an off-network private call and nothing else: no messages, no machines, no timers, no figures.
 * As in the generator, one socket serves every UE's own address, and calls start in batches a millisecond apart.
 *
 * usage: bare_calls CALLS_PER_MILLISECOND SECONDS */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { MAX_BATCH = 64, UES = 10000, FIRST_UE = 0x7F010001, PAYLOAD = 2048 };
/* SETUP REQUEST, ACCEPT, ACCEPT ACK, RELEASE and RELEASE ACK. */
static const size_t SIZES[] = {290, 288, 51, 51, 51};
static const int FROM_CALLEE[] = {0, 1, 0, 0, 1};

static struct slot {
    struct sockaddr_in peer;
    struct iovec vector;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct in_pktinfo))];
    char payload[PAYLOAD];
} slots[MAX_BATCH];
static struct mmsghdr messages[MAX_BATCH];

static struct msghdr *prepare(int i, size_t size) {
    struct slot *slot = &slots[i];
    slot->vector = (struct iovec){slot->payload, size};
    messages[i].msg_hdr =
        (struct msghdr){&slot->peer, sizeof slot->peer, &slot->vector, 1, slot->control, sizeof slot->control, 0};
    return &messages[i].msg_hdr;
}

int main(int argc, char **argv) {
    int batch = argc == 3 ? atoi(argv[1]) : 0, on = 1, fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (batch < 1 || batch > MAX_BATCH) return 2;
    struct sockaddr_in own = {.sin_family = AF_INET};
    socklen_t length = sizeof own;
    setsockopt(fd, IPPROTO_IP, IP_PKTINFO, &on, sizeof on);
    if (setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", 3) < 0 || bind(fd, (struct sockaddr *)&own, length) < 0)
        return perror("bind"), 1;
    getsockname(fd, (struct sockaddr *)&own, &length);

    struct timespec next;
    clock_gettime(CLOCK_MONOTONIC, &next);
    for (long tick = 0; tick < 1000L * atoi(argv[2]); tick++) {
        for (int step = 0; step < 5; step++) {
            for (int i = 0; i < batch; i++) {
                unsigned caller = FIRST_UE + 2 * (tick * batch + i) % UES;
                struct cmsghdr *control = CMSG_FIRSTHDR(prepare(i, SIZES[step]));
                struct in_pktinfo source = {.ipi_spec_dst = {htonl(caller + FROM_CALLEE[step])}};
                *control = (struct cmsghdr){CMSG_LEN(sizeof source), IPPROTO_IP, IP_PKTINFO};
                memcpy(CMSG_DATA(control), &source, sizeof source);
                slots[i].peer = (struct sockaddr_in){AF_INET, own.sin_port, {htonl(caller + !FROM_CALLEE[step])}, {0}};
            }
            if (sendmmsg(fd, messages, batch, 0) != batch) return perror("sendmmsg"), 1;
            for (int i = 0; i < batch; i++) prepare(i, PAYLOAD);
            if (recvmmsg(fd, messages, batch, 0, NULL) != batch) return perror("recvmmsg"), 1;
        }
        next.tv_nsec += 1000000;
        if (next.tv_nsec >= 1000000000) next = (struct timespec){next.tv_sec + 1, next.tv_nsec - 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
    }
}
