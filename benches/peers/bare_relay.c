/* The least that a relay can do: recvmmsg, swap the address, sendmmsg. No table, no checks, no counters.
 *
 * usage: bare_relay ADDRESS PORT FIRST_UE NAP_US [MEMBERS [shared]]
 * Once it has caught up it sleeps for NAP_US, as our relay does for its gather.
 * The generator puts UEs with consecutive addresses from FIRST_UE into pairs, or groups, and gives them all one port.
 * With "shared" they all have one address. Each copy is a datagram of its own. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

enum { BATCH = 64, PAYLOAD = 2048, MAX_MEMBERS = 1000 };

static unsigned first_ue;

static void fan_out(int fd, struct sockaddr_in talker, struct iovec packet, unsigned members, int is_shared) {
    static struct sockaddr_in listeners[MAX_MEMBERS];
    static struct mmsghdr copies[MAX_MEMBERS];
    unsigned own = ntohl(talker.sin_addr.s_addr) - first_ue, first = own - own % members;
    for (unsigned i = 0; i < members - 1; i++) {
        listeners[i] = talker;
        if (!is_shared) listeners[i].sin_addr.s_addr = htonl(first_ue + first + i + (first + i >= own));
        copies[i].msg_hdr = (struct msghdr){
            .msg_name = &listeners[i], .msg_namelen = sizeof talker, .msg_iov = &packet, .msg_iovlen = 1};
    }
    sendmmsg(fd, copies, members - 1, 0);
}

int main(int argc, char **argv) {
    static char payloads[BATCH][PAYLOAD];
    static struct sockaddr_in peers[BATCH];
    static struct iovec vectors[BATCH];
    static struct mmsghdr messages[BATCH];
    unsigned members = argc > 5 ? atoi(argv[5]) : 0;
    if (argc < 5 || members == 1 || members > MAX_MEMBERS) return 2;
    first_ue = ntohl(inet_addr(argv[3]));
    unsigned nap_us = atoi(argv[4]);
    /* Or the kernel would lengthen each nap by 50 microseconds. */
    prctl(PR_SET_TIMERSLACK, 1UL);

    struct sockaddr_in own = {AF_INET, htons(atoi(argv[2])), {inet_addr(argv[1])}, {0}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 8000000;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if (bind(fd, (struct sockaddr *)&own, sizeof own) < 0) return perror("bind"), 1;
    /* As in our relay, a second socket sends, so that sends do not contend with arrivals from the other core. */
    int sender = socket(AF_INET, SOCK_DGRAM, 0), on = 1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    setsockopt(sender, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(sender, (struct sockaddr *)&own, sizeof own) < 0 || connect(sender, (struct sockaddr *)&own, sizeof own) < 0)
        return perror("sender"), 1;
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){payloads[i], PAYLOAD};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &peers[i], .msg_namelen = sizeof peers[i], .msg_iov = &vectors[i], .msg_iovlen = 1};
    }
    for (;;) {
        int count = recvmmsg(fd, messages, BATCH, MSG_WAITFORONE, NULL);
        if (members > 0) {
            for (int i = 0; i < count; i++)
                fan_out(sender, peers[i], (struct iovec){payloads[i], messages[i].msg_len}, members, argc > 6);
            continue;
        }
        for (int i = 0; i < count; i++) {
            peers[i].sin_addr.s_addr = htonl(((ntohl(peers[i].sin_addr.s_addr) - first_ue) ^ 1) + first_ue);
            vectors[i].iov_len = messages[i].msg_len;
        }
        if (count > 0) sendmmsg(sender, messages, count, 0);
        for (int i = 0; i < count; i++) vectors[i].iov_len = PAYLOAD;
        if (nap_us > 0 && count < BATCH) usleep(nap_us);
    }
}
