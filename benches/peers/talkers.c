/* A load that owes nothing to our generator: streams of 50 RTP packets a second, evenly spread, from 127.1.0.1 on.
 *
 * usage: talkers PORT SECONDS FILE
 * FILE has a line for each stream, with the relay's port on 127.0.0.1. At the end it prints, to standard error, how many
 * packets it has sent and how many it has received. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { MAX_STREAMS = 10000, FIRST_UE = 0x7F010001, PACKET_LEN = 46, BATCH = 64, FRAME_NS = 20000000 };

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int send_packet(int fd, unsigned stream, unsigned frame, unsigned short relay_port) {
    unsigned packet[(PACKET_LEN + 3) / 4] = {htonl(0x80080000 | (frame & 0xFFFF)), htonl(160 * frame), htonl(stream + 1)};
    struct sockaddr_in relay = {AF_INET, htons(relay_port), {htonl(INADDR_LOOPBACK)}, {0}};
    struct iovec payload = {packet, PACKET_LEN};
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(struct in_pktinfo))];
    } control = {{CMSG_LEN(sizeof(struct in_pktinfo)), IPPROTO_IP, IP_PKTINFO}};
    struct in_pktinfo source = {.ipi_spec_dst = {htonl(FIRST_UE + stream)}};
    memcpy(CMSG_DATA(&control.header), &source, sizeof source);
    struct msghdr message = {&relay, sizeof relay, &payload, 1, &control, sizeof control, 0};
    return sendmsg(fd, &message, 0) == PACKET_LEN;
}

static int receive_all(int fd) {
    static struct mmsghdr messages[BATCH];
    int total = 0, count;
    while ((count = recvmmsg(fd, messages, BATCH, MSG_DONTWAIT, NULL)) > 0) total += count;
    return total;
}

int main(int argc, char **argv) {
    static unsigned short relay_ports[MAX_STREAMS];
    unsigned streams = 0;
    FILE *list = argc == 4 ? fopen(argv[3], "r") : NULL;
    while (list && streams < MAX_STREAMS && fscanf(list, "%hu", &relay_ports[streams]) == 1) streams++;
    if (streams == 0) return 2;

    struct sockaddr_in own = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_ANY)}, {0}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 8000000;
    setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", sizeof "lo");
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if (bind(fd, (struct sockaddr *)&own, sizeof own) < 0) return perror("bind"), 1;

    long long start = now(), end = start + atoi(argv[2]) * 1000000000LL, sent = 0, received = 0;
    for (long long next = 0, time = start; time < end; time = now()) {
        if (time >= start + next * FRAME_NS / streams) {
            sent += send_packet(fd, next % streams, next / streams, relay_ports[next % streams]);
            if (++next % BATCH == 0) received += receive_all(fd);
        }
    }
    for (int wait = 0; wait < 50; wait++) {
        usleep(10000);
        received += receive_all(fd);
    }
    fprintf(stderr, "%lld %lld\n", sent, received);
}
