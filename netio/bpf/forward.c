/* The relay's program. It forwards the datagrams that have a rule, and passes all else to the kernel untouched. So it
 * drops nothing: user space sees and counts whatever must not be forwarded.
 * src/xdp/forwarder.rs writes the structures that it shares with user space. */
#include "datagram.h"

/* SocketSpec::USUAL_PAYLOAD. */
enum { MAX_PAYLOAD = 2048 };
enum { HOP_LIMIT = 255, RTP_HEADER_LEN = 12 };

struct settings {
    struct address address;
    u16 mac[3];
    u8 is_ipv6, trusts_dscp;
};

struct flow {
    struct address source;
    u16 source_port, local_port;
};

struct rule {
    struct address destination;
    u16 destination_port, local_port;
    u32 tally, next_hop;
    u16 max_payload;
    u8 dscp, is_voice_only;
};

struct tally {
    u64 packets, bytes, last_arrival, unused;
};

/* A union, so that the address is read in one go while user space changes it. */
union link_address {
    u64 whole;
    struct {
        u16 mac[3], is_known;
    };
};

struct next_hop {
    u64 address, is_used;
};

const volatile struct settings settings = {};

struct map rules SECTION("maps") = {MAP_HASH, sizeof(struct flow), sizeof(struct rule), 1, MAP_NOT_PREALLOCATED};
struct map tallies SECTION("maps") = {MAP_ARRAY, sizeof(u32), sizeof(struct tally), 1, MAP_MAPPABLE};
struct map next_hops SECTION("maps") = {MAP_ARRAY, sizeof(u32), sizeof(struct next_hop), 1, MAP_MAPPABLE};
struct map forwarded SECTION("maps") = {MAP_PER_CPU_ARRAY, sizeof(u32), sizeof(u64), 1, 0};

INLINE u64 address_sum(const struct address *address) {
    return (u64)address->words[0] + address->words[1] + address->words[2] + address->words[3];
}

INLINE int is_ours(const struct address *address) {
    const volatile u32 *ours = settings.address.words;
    const u32 *words = address->words;
    return words[0] == ours[0] && words[1] == ours[1] && words[2] == ours[2] && words[3] == ours[3];
}

/* RTP with a payload (RFC 3550 section 5.1), and not RTCP (RFC 5761 section 4). Padding is left to user space. */
INLINE int is_voice(const struct datagram *datagram) {
    const u8 *rtp = (void *)(datagram->udp + 1);
    if ((void *)(rtp + RTP_HEADER_LEN) > datagram->end) return 0;
    if (rtp[0] >> 5 != 4 || (rtp[1] >= 192 && rtp[1] <= 223)) return 0;
    u32 header_len = RTP_HEADER_LEN + 4 * (rtp[0] & 0x0F);
    if (rtp[0] & 0x10) {
        const u16 *extension = (void *)(rtp + header_len);
        if ((void *)(extension + 2) > datagram->end) return 0;
        header_len += 4 + 4 * NETWORK16(extension[1]);
    }
    return datagram->payload_len > header_len;
}

INLINE u64 payload_sum(const struct datagram *datagram) {
    const u8 *next = (void *)(datagram->udp + 1);
    u64 sum = 0;
    for (u32 word = 0; word < MAX_PAYLOAD / 4; word++) {
        if (word == datagram->payload_len / 4 || (void *)(next + 4) > datagram->end) break;
        sum += *(const u32 *)next;
        next += 4;
    }
    if (datagram->payload_len & 2 && (void *)(next + 2) <= datagram->end) {
        sum += *(const u16 *)next;
        next += 2;
    }
    if (datagram->payload_len & 1 && (void *)(next + 1) <= datagram->end) sum += NETWORK16(*next << 8);
    return sum;
}

/* The checksum is updated step by step (RFC 1624), so that a damaged datagram stays recognisable to its receiver. */
INLINE u16 new_checksum(const struct datagram *datagram, const struct rule *rule) {
    const struct udp *udp = datagram->udp;
    if (udp->checksum == 0) return 0;
    u64 source = address_sum(&datagram->source);
    u64 pseudo_header = source + address_sum(&datagram->destination) + NETWORK16(PROTOCOL_UDP) + udp->length;
    u64 sum = (u16)~udp->checksum;
    /* A socket that sends over veth sums only the pseudo-header, and leaves the rest to a card that is not there. */
    if (udp->checksum == fold(pseudo_header)) {
        sum = pseudo_header + udp->source + udp->destination + udp->length + payload_sum(datagram);
    }
    /* Our own address only moves from one field to the other. */
    sum += (u16)~fold(source + udp->source + udp->destination);
    sum += address_sum(&rule->destination) + rule->local_port + rule->destination_port;
    u16 checksum = ~fold(sum);
    return checksum == 0 ? 0xFFFF : checksum;
}

INLINE void write_ipv4(struct ipv4 *ip, const struct rule *rule, u8 dscp) {
    ip->tos = dscp << 2;
    ip->id = 0;
    ip->fragment = NETWORK16(IPV4_DONT_FRAGMENT);
    ip->ttl = HOP_LIMIT;
    ip->source = ip->destination;
    ip->destination = rule->destination.words[0];
    ip->checksum = 0;
    ip->checksum = ~ipv4_header_sum(ip);
}

INLINE void write_ipv6(struct ipv6 *ip, const struct rule *rule, u8 dscp) {
    ip->version_class_and_flow = NETWORK32(6 << 28 | dscp << 22);
    ip->hop_limit = HOP_LIMIT;
    *(struct address *)ip->source = *(struct address *)ip->destination;
    *(struct address *)ip->destination = rule->destination;
}

INLINE void rewrite(const struct datagram *datagram, int is_ipv6, const struct rule *rule, union link_address to) {
    struct ethernet *ethernet = datagram->ethernet;
    for (int word = 0; word < 3; word++) {
        ethernet->source[word] = ethernet->destination[word];
        ethernet->destination[word] = to.mac[word];
    }
    u8 dscp = rule->dscp;
    if (settings.trusts_dscp && datagram->dscp > dscp) dscp = datagram->dscp;
    if (is_ipv6) {
        write_ipv6((void *)(ethernet + 1), rule, dscp);
    } else {
        write_ipv4((void *)(ethernet + 1), rule, dscp);
    }
    datagram->udp->checksum = new_checksum(datagram, rule);
    datagram->udp->source = rule->local_port;
    datagram->udp->destination = rule->destination_port;
}

INLINE int forward_family(struct xdp_md *context, int is_ipv6) {
    struct datagram datagram;
    if (!read_datagram(context, is_ipv6, settings.mac, MAX_PAYLOAD, &datagram)) return XDP_PASS;
    if (!is_ours(&datagram.destination)) return XDP_PASS;

    struct flow flow = {datagram.source, datagram.udp->source, datagram.udp->destination};
    const struct rule *found = map_lookup(&rules, &flow);
    if (!found) return XDP_PASS;
    /* The map may give a deleted rule's memory to the next one at once. */
    const struct rule rule = *found;
    if (datagram.payload_len > rule.max_payload) return XDP_PASS;
    if (rule.is_voice_only && !is_voice(&datagram)) return XDP_PASS;

    const u32 only_entry = 0;
    struct next_hop *next_hop = map_lookup(&next_hops, &rule.next_hop);
    struct tally *tally = map_lookup(&tallies, &rule.tally);
    u64 *total = map_lookup(&forwarded, &only_entry);
    if (!next_hop || !tally || !total) return XDP_PASS;
    union link_address to = {*(volatile u64 *)&next_hop->address};
    if (!to.is_known) return XDP_PASS;
    /* Not written each time, since all cores read this cache line. */
    if (!next_hop->is_used) next_hop->is_used = 1;

    /* A flow arrives on one queue, so these need not be atomic. */
    tally->packets += 1;
    tally->bytes += datagram.payload_len;
    tally->last_arrival = coarse_monotonic_time();
    *total += 1;
    rewrite(&datagram, is_ipv6, &rule, to);
    return XDP_TX;
}

SECTION("xdp") int mcptt_forward(struct xdp_md *context) {
    return settings.is_ipv6 ? forward_family(context, 1) : forward_family(context, 0);
}
