/* The generator's program. It hands the datagrams for our sockets to AF_XDP, and all else to the kernel.
 * src/xdp/bypass.rs writes the structures that it shares with user space. */
#include "datagram.h"

/* What fits a frame of 2,048 octets, after the kernel's headroom and the headers. */
enum { MAX_PAYLOAD = 1700 };

struct settings {
    /* The UEs' addresses are `count` in a row. */
    struct address first;
    u32 count;
    u16 mac[3];
    u16 is_ipv6;
};

/* The address is zero for a socket that serves all the UEs' addresses. */
struct endpoint {
    struct address address;
    u32 port;
};

/* The address `first_low_word + n` belongs to the worker `first_worker + n % workers`. */
struct owner {
    u32 first_worker, workers, first_low_word;
};

/* It takes the place of the frame's Ethernet addresses. Not every kernel and driver has room in front of a frame. */
struct __attribute__((packed, aligned(4))) metadata {
    u64 arrival;
    u32 worker;
};

const volatile struct settings settings = {};

struct map endpoints SECTION("maps") = {MAP_HASH, sizeof(struct endpoint), sizeof(struct owner), 1, MAP_NOT_PREALLOCATED};
struct map queues SECTION("maps") = {MAP_XSK, sizeof(u32), sizeof(u32), 1, 0};

INLINE u64 half(const volatile u32 *words) {
    return (u64)NETWORK32(words[0]) << 32 | NETWORK32(words[1]);
}

INLINE int is_of_a_ue(const struct address *address, int is_ipv6) {
    if (!is_ipv6) return NETWORK32(address->words[0]) - NETWORK32(settings.first.words[0]) < settings.count;
    if (half(address->words) != half(settings.first.words)) return 0;
    return half(address->words + 2) - half(settings.first.words + 2) < settings.count;
}

INLINE int receive_family(struct xdp_md *context, int is_ipv6) {
    struct datagram datagram;
    if (!read_datagram(context, is_ipv6, settings.mac, MAX_PAYLOAD, &datagram)) return XDP_PASS;

    struct endpoint endpoint = {.port = NETWORK16(datagram.udp->destination)};
    struct owner *owner = 0;
    if (is_of_a_ue(&datagram.destination, is_ipv6)) owner = map_lookup(&endpoints, &endpoint);
    if (!owner) {
        endpoint.address = datagram.destination;
        owner = map_lookup(&endpoints, &endpoint);
    }
    if (!owner) return XDP_PASS;
    u32 low_word = NETWORK32(datagram.destination.words[is_ipv6 ? 3 : 0]);
    u32 worker = owner->first_worker + (low_word - owner->first_low_word) % owner->workers;

    if (redirect_map(&queues, context->rx_queue_index, XDP_PASS) != XDP_REDIRECT) return XDP_PASS;
    struct metadata *metadata = (void *)datagram.ethernet;
    metadata->arrival = monotonic_time();
    metadata->worker = worker;
    return XDP_REDIRECT;
}

SECTION("xdp") int mcptt_receive(struct xdp_md *context) {
    return settings.is_ipv6 ? receive_family(context, 1) : receive_family(context, 0);
}
