/* The least that a relay can do: recvmmsg, swap the address, sendmmsg. No table, no checks, no counters.
 *
 * usage: bare_relay PORT [MEMBERS [shared]]
 * The generator puts UEs with consecutive addresses from 127.1.0.1 into pairs, or groups, and gives them all one port.
 * With "shared" they all have one address. Each copy is a datagram of its own. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BATCH = 64, PAYLOAD = 2048, MAX_MEMBERS = 1000, FIRST_UE = 0x7F010001 };

static void fan_out(int fd, struct sockaddr_in talker, struct iovec packet, unsigned members, int is_shared) {
    static struct sockaddr_in listeners[MAX_MEMBERS];
    static struct mmsghdr copies[MAX_MEMBERS];
    unsigned own = ntohl(talker.sin_addr.s_addr) - FIRST_UE, first = own - own % members;
    for (unsigned i = 0; i < members - 1; i++) {
        listeners[i] = talker;
        if (!is_shared) listeners[i].sin_addr.s_addr = htonl(FIRST_UE + first + i + (first + i >= own));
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
    unsigned members = argc > 2 ? atoi(argv[2]) : 0;
    if (argc < 2 || members == 1 || members > MAX_MEMBERS) return 2;

    struct sockaddr_in own = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 8000000;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if (bind(fd, (struct sockaddr *)&own, sizeof own) < 0) return perror("bind"), 1;
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){payloads[i], PAYLOAD};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &peers[i], .msg_namelen = sizeof peers[i], .msg_iov = &vectors[i], .msg_iovlen = 1};
    }
    for (;;) {
        int count = recvmmsg(fd, messages, BATCH, MSG_WAITFORONE, NULL);
        if (members > 0) {
            for (int i = 0; i < count; i++)
                fan_out(fd, peers[i], (struct iovec){payloads[i], messages[i].msg_len}, members, argc > 3);
            continue;
        }
        for (int i = 0; i < count; i++) {
            peers[i].sin_addr.s_addr = htonl(((ntohl(peers[i].sin_addr.s_addr) - FIRST_UE) ^ 1) + FIRST_UE);
            vectors[i].iov_len = messages[i].msg_len;
        }
        if (count > 0) sendmmsg(fd, messages, count, 0);
        for (int i = 0; i < count; i++) vectors[i].iov_len = PAYLOAD;
    }
}
