/* The least that a relay can do: recvmmsg, swap the address, sendmmsg. No table, no checks, no counters.
 *
 * usage: bare_relay PORT
 * The generator pairs the UEs at 127.1.0.1 and 127.1.0.2, then .3 and .4, and so on, and gives them all one port. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BATCH = 64, PAYLOAD = 2048, FIRST_UE = 0x7F010001 };

int main(int argc, char **argv) {
    static char payloads[BATCH][PAYLOAD];
    static struct sockaddr_in peers[BATCH];
    static struct iovec vectors[BATCH];
    static struct mmsghdr messages[BATCH];
    if (argc != 2) return 2;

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
        for (int i = 0; i < count; i++) {
            peers[i].sin_addr.s_addr = htonl(((ntohl(peers[i].sin_addr.s_addr) - FIRST_UE) ^ 1) + FIRST_UE);
            vectors[i].iov_len = messages[i].msg_len;
        }
        if (count > 0) sendmmsg(fd, messages, count, 0);
        for (int i = 0; i < count; i++) vectors[i].iov_len = PAYLOAD;
    }
}
