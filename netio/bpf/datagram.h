/* Finds the UDP datagram in an Ethernet frame. */
#pragma once
#include "kernel.h"

enum { ETHERTYPE_IPV4 = 0x0800, ETHERTYPE_IPV6 = 0x86DD, PROTOCOL_UDP = 17 };
enum { IPV4_WITHOUT_OPTIONS = 0x45, IPV4_DONT_FRAGMENT = 0x4000, IPV4_FRAGMENT_BITS = 0x3FFF };

struct ethernet {
    u16 destination[3], source[3], type;
};

struct ipv4 {
    u8 version_and_length, tos;
    u16 length, id, fragment;
    u8 ttl, protocol;
    u16 checksum;
    u32 source, destination;
};

struct ipv6 {
    u32 version_class_and_flow;
    u16 length;
    u8 next_header, hop_limit;
    u32 source[4], destination[4];
};

struct udp {
    u16 source, destination, length, checksum;
};

/* As on the wire. An IPv4 address is the first word, and the others are zero. */
struct address {
    u32 words[4];
};

struct datagram {
    struct ethernet *ethernet;
    struct udp *udp;
    void *end;
    struct address source, destination;
    u32 payload_len;
    u8 dscp;
};

/* The ones' complement sum of RFC 1071, from a sum of 16-bit or 32-bit words. */
INLINE u16 fold(u64 sum) {
    sum = (sum & 0xFFFFFFFF) + (sum >> 32);
    sum = (sum & 0xFFFF) + (sum >> 16);
    sum = (sum & 0xFFFF) + (sum >> 16);
    return (sum & 0xFFFF) + (sum >> 16);
}

INLINE u16 ipv4_header_sum(const struct ipv4 *ip) {
    const u32 *words = (const u32 *)ip;
    return fold((u64)words[0] + words[1] + words[2] + words[3] + words[4]);
}

/* These two return the length of the IP payload, or 0 for a packet that is left to the kernel. */
INLINE u32 read_ipv4(struct datagram *datagram) {
    struct ipv4 *ip = (void *)(datagram->ethernet + 1);
    datagram->udp = (void *)(ip + 1);
    if ((void *)(datagram->udp + 1) > datagram->end) return 0;
    if (datagram->ethernet->type != NETWORK16(ETHERTYPE_IPV4)) return 0;
    if (ip->version_and_length != IPV4_WITHOUT_OPTIONS || ip->protocol != PROTOCOL_UDP) return 0;
    if (ip->fragment & NETWORK16(IPV4_FRAGMENT_BITS)) return 0;
    if (ipv4_header_sum(ip) != 0xFFFF) return 0;
    datagram->source = (struct address){{ip->source}};
    datagram->destination = (struct address){{ip->destination}};
    datagram->dscp = ip->tos >> 2;
    return NETWORK16(ip->length) - sizeof *ip;
}

INLINE u32 read_ipv6(struct datagram *datagram) {
    struct ipv6 *ip = (void *)(datagram->ethernet + 1);
    datagram->udp = (void *)(ip + 1);
    if ((void *)(datagram->udp + 1) > datagram->end) return 0;
    if (datagram->ethernet->type != NETWORK16(ETHERTYPE_IPV6)) return 0;
    u32 first_word = NETWORK32(ip->version_class_and_flow);
    /* RFC 8200 section 8.1 demands a checksum. */
    if (first_word >> 28 != 6 || ip->next_header != PROTOCOL_UDP || datagram->udp->checksum == 0) return 0;
    datagram->source = *(struct address *)ip->source;
    datagram->destination = *(struct address *)ip->destination;
    datagram->dscp = first_word >> 22 & 63;
    return NETWORK16(ip->length);
}

/* False unless the frame is for `mac`, and holds one whole UDP datagram with at most `max_payload` octets. */
INLINE int read_datagram(struct xdp_md *context, int is_ipv6, const volatile u16 *mac, u32 max_payload,
                         struct datagram *datagram) {
    struct ethernet *ethernet = (void *)(long)context->data;
    datagram->ethernet = ethernet;
    datagram->end = (void *)(long)context->data_end;
    u32 length = is_ipv6 ? read_ipv6(datagram) : read_ipv4(datagram);
    if (length == 0 || length != NETWORK16(datagram->udp->length)) return 0;
    u64 payload_len = (u64)length - sizeof(struct udp);
    /* Keeps the compiler from checking a copy, of which the verifier would learn nothing. */
    asm volatile("" : "+r"(payload_len));
    if (payload_len > max_payload || (void *)(datagram->udp + 1) + payload_len > datagram->end) return 0;
    datagram->payload_len = payload_len;
    return ethernet->destination[0] == mac[0] && ethernet->destination[1] == mac[1] && ethernet->destination[2] == mac[2];
}
