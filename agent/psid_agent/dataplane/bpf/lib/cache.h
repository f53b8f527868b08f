/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * What the caches have in common. Each is an array of each CPU's own, in which a key has one slot,
 * so that a hit takes no call, no lock and no search. A miss asks the real table and takes the slot.
 *
 * Nothing tells a cache of a change. Entries expire instead, by a clock that counts the kernel's
 * ticks, and so they follow the kernel's routes while the agent is dead. The agent flushes all
 * caches at once, by moving that clock forward.
 */
#pragma once

#include <bpf/bpf_endian.h>

#include "lib/maps.h"

#define CACHE(name, entry_type, bits)    \
	enum { name##_bits = bits };     \
	ARRAY(name, PERCPU_ARRAY, entry_type, 1 << bits)

/* The slot of a hash, or the one `beyond` it. The verifier has to be told that there is one. */
#define slot_in(cache, hash, beyond)                                                        \
	bpf_map_lookup_elem(&cache, &(__u32){ (((hash) >> (64 - cache##_bits)) + (beyond)) & \
					      ((1 << cache##_bits) - 1) })

/* Read once for a packet, before any table, so that no answer from before a flush outlasts it. */
static __always_inline __u64 cache_clock(void)
{
	const __u64 *flushes = bpf_map_lookup_elem(&cache_flushes, &(__u32){ 0 });

	return bpf_jiffies64() + (flushes ? *flushes : 0);
}

static __always_inline __u64 expiry(__u64 now)
{
	const struct settings *settings = get_settings();

	return settings ? now + settings->cache_ticks : 0;
}

/* These hashes are good in their top bits. Keys that collide cost time, and nothing else. */
static __always_inline __u64 hash_word(__u64 word)
{
	return word * 0x9e3779b97f4a7c15;
}

static __always_inline __u64 hash_address(const struct address *address)
{
	return hash_word(bpf_be64_to_cpu(address->halves[0]) * 0x2545f491 +
			 bpf_be64_to_cpu(address->halves[1]));
}

static __always_inline bool is_same(const struct address *one, const struct address *other)
{
	return one->halves[0] == other->halves[0] && one->halves[1] == other->halves[1];
}

/* Without the barrier, clang tests the condition where the verifier needs the pointer tested. */
static __always_inline void *only_if(bool condition, void *pointer)
{
	if (!condition)
		pointer = NULL;
	barrier_var(pointer);
	return pointer;
}

struct cached_interface {
	__u64 expires_at;
	__u32 ifindex;
	bool is_served;
	struct interface interface;
};

CACHE(interface_cache, struct cached_interface, 10);

/* The answer lasts until the next call. */
static __always_inline const struct interface *find_interface(__u64 now, __u32 ifindex)
{
	struct cached_interface *cached = slot_in(interface_cache, 0ULL, ifindex);

	if (!cached)
		return NULL;
	if (unlikely(cached->ifindex != ifindex || cached->expires_at <= now)) {
		const struct interface *found = bpf_map_lookup_elem(&interfaces, &(__u32){ ifindex });

		cached->expires_at = expiry(now);
		cached->ifindex = ifindex;
		cached->is_served = found;
		if (found)
			cached->interface = *found;
	}
	return only_if(cached->is_served, &cached->interface);
}
