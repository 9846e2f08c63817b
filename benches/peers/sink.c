/* Reads and discards datagrams, as iperf3's server does.
 *
 * usage: sink ADDRESS PORT */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

int main(int argc, char **argv) {
    static char payload[2048];
    if (argc != 3) return 2;
    struct sockaddr_in own = {AF_INET, htons(atoi(argv[2])), {inet_addr(argv[1])}, {0}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&own, sizeof own) < 0) return perror("bind"), 1;
    for (;;) recv(fd, payload, sizeof payload, 0);
}
