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
	return bpf_jiffies64() + flushes;
}

static __always_inline __u64 expiry(__u64 now)
{
	return now + settings.cache_ticks;
}

/* These hashes are good in their top bits. Keys that collide cost time, and nothing else. */
static __always_inline __u64 hash_word(__u64 word)
{
	return word * 0x9e3779b97f4a7c15;
}

static __always_inline __u64 fold_address(const struct address *address)
{
	return bpf_be64_to_cpu(address->halves[0]) * 0x2545f491 + bpf_be64_to_cpu(address->halves[1]);
}

static __always_inline __u64 hash_address(const struct address *address)
{
	return hash_word(fold_address(address));
}

static __always_inline bool is_same(const struct address *one, const struct address *other)
{
	return one->halves[0] == other->halves[0] && one->halves[1] == other->halves[1];
}

static __always_inline bool is_in(const struct block *block, const struct address *address)
{
	return !(((address->halves[0] ^ block->address.halves[0]) & block->mask.halves[0]) |
		 ((address->halves[1] ^ block->address.halves[1]) & block->mask.halves[1]));
}

/* Without the barrier, clang tests the condition where the verifier needs the pointer tested. */
static __always_inline void *only_if(bool condition, void *pointer)
{
	if (!condition)
		pointer = NULL;
	barrier_var(pointer);
	return pointer;
}

/*
 * Defines `find(now, key)`, which looks a 32-bit key up in `table` by way of a cache. Its answer
 * lasts until the next call.
 */
#define CACHED_LOOKUP(find, table, type, cache, bits)                                         \
	struct cache##_entry {                                                                \
		__u64 expires_at;                                                             \
		__u32 key;                                                                    \
		bool is_found;                                                                \
		type value;                                                                   \
	};                                                                                    \
	CACHE(cache, struct cache##_entry, bits);                                             \
                                                                                              \
	RARE int fill_##cache(struct cache##_entry *entry, __u64 now, __u32 key)              \
	{                                                                                     \
		const type *found = bpf_map_lookup_elem(&table, &key);                        \
                                                                                              \
		if (!entry)                                                                   \
			return 0;                                                             \
		entry->expires_at = expiry(now);                                              \
		entry->key = key;                                                             \
		entry->is_found = found;                                                      \
		if (found)                                                                    \
			entry->value = *found;                                                \
		return 0;                                                                     \
	}                                                                                     \
                                                                                              \
	static __always_inline const type *find(__u64 now, __u32 key)                         \
	{                                                                                     \
		struct cache##_entry *entry = slot_in(cache, hash_word(key), 0);              \
                                                                                              \
		if (!entry)                                                                   \
			return NULL;                                                          \
		if (unlikely(entry->key != key || entry->expires_at <= now))                  \
			fill_##cache(entry, now, key);                                        \
		return only_if(entry->is_found, &entry->value);                               \
	}

CACHED_LOOKUP(find_interface, interfaces, struct interface, interface_cache, 10)
CACHED_LOOKUP(find_label, local_labels, struct local_label, label_cache, 11)
CACHED_LOOKUP(find_policy, policies, struct policy, policy_cache, 9)
CACHED_LOOKUP(find_list, encapsulations, struct encapsulation, list_cache, 9)
