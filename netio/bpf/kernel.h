/* The little of the kernel's BPF interface (linux/bpf.h) that our programs use, so that they need no other headers. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define NETWORK16(value) __builtin_bswap16(value)
#define NETWORK32(value) __builtin_bswap32(value)
#else
#define NETWORK16(value) (value)
#define NETWORK32(value) (value)
#endif

enum { XDP_PASS = 2, XDP_TX = 3, XDP_REDIRECT = 4 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PER_CPU_ARRAY = 6, MAP_XSK = 17 };
enum { MAP_NOT_PREALLOCATED = 1, MAP_MAPPABLE = 1 << 10 };

struct xdp_md {
    u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

/* The loader sets max_entries where it is 1. */
struct map {
    u32 type, key_size, value_size, max_entries, flags;
};

static void *(*const map_lookup)(struct map *map, const void *key) = (void *)1;
static u64 (*const monotonic_time)(void) = (void *)5;
/* As of the kernel's last tick. It reads no hardware counter. */
static u64 (*const coarse_monotonic_time)(void) = (void *)160;
static long (*const redirect_map)(struct map *map, u64 key, u64 otherwise) = (void *)51;

char program_license[] SECTION("license") = "MIT";
