/* SPDX-License-Identifier: BSD-3-Clause */
/* The maps that the XDP and TC programs share. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#include "lib/tables.h"
#include "oam/tables.h"
#include "stamp/tables.h"

/* A function for rare cases. The compiler moves all that leads to it out of the common packet's way. */
#define RARE __noinline __attribute__((cold, section(".text")))

#ifndef unlikely
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#endif

/*
 * Takes memory as entries are added. A commit adds its entries before it removes the old ones,
 * so there is room for twice the limit.
 */
#define TABLE(name, kind, key_type, value_type, limit) \
	struct {                                       \
		__uint(type, BPF_MAP_TYPE_##kind);     \
		__uint(map_flags, BPF_F_NO_PREALLOC);  \
		__uint(max_entries, 2 * (limit));      \
		__type(key, key_type);                 \
		__type(value, value_type);             \
	} name SEC(".maps")

#define ARRAY(name, kind, value_type, size)        \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__uint(max_entries, size);         \
		__type(key, __u32);                \
		__type(value, value_type);         \
	} name SEC(".maps")

/* One that the programs fill. When it is full, the idlest entry makes room. */
#define RECENT(name, key_type, value_type, size)     \
	struct {                                     \
		__uint(type, BPF_MAP_TYPE_LRU_HASH); \
		__uint(max_entries, size);           \
		__type(key, key_type);               \
		__type(value, value_type);           \
	} name SEC(".maps")

/* A variable in a section of its own is a map of one entry, and is read with no lookup. */
#define VARIABLE(name, type) type name SEC(".data." #name)

VARIABLE(settings, struct settings);
TABLE(interfaces, HASH, __u32, struct interface, MAX_INTERFACES);
TABLE(local_sids, LPM_TRIE, struct prefix, struct local_sid, MAX_LOCAL_SIDS + MAX_POLICIES);
TABLE(local_labels, HASH, __u32, struct local_label, MAX_LOCAL_LABELS + MAX_POLICIES);
TABLE(sid_space, LPM_TRIE, struct prefix, __u8, MAX_PREFIXES + MAX_SEGMENT_LISTS * MAX_SEGMENTS);
TABLE(steering, LPM_TRIE, struct prefix, __u32, MAX_PREFIXES);
/* Also has the routes that stay with Linux, lest a shorter one take their packets. Room is free. */
TABLE(tenant_routes, LPM_TRIE, struct tenant_prefix, __u32, 1 << 24);
TABLE(refusals, HASH, struct rule_key, struct rule, MAX_REFUSALS);
TABLE(tables, HASH, __u32, struct table, MAX_TENANTS + MAX_LOCAL_SIDS);
TABLE(policies, HASH, __u32, struct policy, MAX_POLICIES + MAX_SERVICE_LISTS);
TABLE(encapsulations, HASH, __u32, struct encapsulation, MAX_SEGMENT_LISTS + MAX_SERVICE_LISTS);
TABLE(path_mtus, HASH, __u64, struct path_mtu, MAX_SEGMENT_LISTS);
/* The key into path_mtus, by the fingerprint of what an ICMP error would quote of a list. */
TABLE(quotable_paths, HASH, __u64, __u64, 2 * MAX_SEGMENT_LISTS + MAX_SERVICE_LISTS);

/* The PSID tables, apart from the FIB as the draft requires. The agent sets their size. */
TABLE(srv6_psids, PERCPU_HASH, struct address, struct counters, 1);
TABLE(mpls_psids, PERCPU_HASH, __u32, struct counters, 1);
TABLE(list_counters, PERCPU_HASH, __u64, struct counters, MAX_SEGMENT_LISTS);
ARRAY(srv6_reasons, PERCPU_ARRAY, struct counters, REASON_SLOTS);
ARRAY(mpls_reasons, PERCPU_ARRAY, struct counters, REASON_SLOTS);

/* The kernel lends each CPU 128 entries of an LRU map, so these are larger than what is shown. */
RECENT(unknown_psids, struct address, struct unknown_psid, 4096);
RECENT(unknown_labels, __u32, struct unknown_psid, 4096);

/* By the end of its MAC address: whether a neighbour was sent to since the agent last looked. */
ARRAY(used_neighbours, ARRAY, __u32, NEIGHBOUR_SLOTS);
VARIABLE(flushes, __u64); /* how far the agent has moved the caches' clock */

struct cpu_state {
	__u64 tick;        /* of the caches' clock, */
	__u64 time;        /* and CLOCK_MONOTONIC at that tick */
	__u32 is_labelled; /* the last frame that XDP redirected is SR-MPLS's to count, should that fail */
};

ARRAY(cpu_states, PERCPU_ARRAY, struct cpu_state, 1);

TABLE(memberships, HASH, struct psid_key, struct membership, 2 * MAX_MARKED_PATHS + MAX_GROUPS * MAX_MEMBERS);
TABLE(marking_periods, PERCPU_HASH, __u64, struct marking_periods, MAX_MARKED_PATHS);
TABLE(selectors, HASH, __u64, struct selector, MAX_GROUPS);
TABLE(windows, HASH, __u64, struct window, MAX_LOSSLESS_GROUPS);
TABLE(window_chunks, HASH, __u64, struct window_chunk, MAX_LOSSLESS_GROUPS * WINDOW_CHUNKS);
TABLE(numbers, HASH, __u32, __u64, MAX_POLICIES); /* the next, for each numbered policy */
ARRAY(copy_targets, DEVMAP, __u32, 2);            /* both ends of the slow path */

TABLE(probes, HASH, __u32, struct probe, MAX_PROBES);
TABLE(probe_states, HASH, __u32, struct probe_state, MAX_PROBES);
TABLE(probe_statistics, HASH, __u32, struct probe_statistics, MAX_PROBES);
TABLE(two_way_statistics, HASH, __u32, struct two_way_statistics, MAX_PROBES);

TABLE(allowed_senders, LPM_TRIE, struct prefix, __u8, MAX_ALLOWED_PREFIXES);
TABLE(return_paths, HASH, __u64, struct return_path, 3 * MAX_SEGMENT_LISTS + MAX_POLICIES);
TABLE(return_lists, HASH, __u32, struct encapsulation, MAX_SEGMENT_LISTS); /* without their PSIDs */
ARRAY(reflections, PERCPU_ARRAY, struct counters, REFLECTION_SLOTS);
RECENT(reflected_sessions, struct reflected_key, struct reflected_session, MAX_REFLECTED_SESSIONS);

#define CLOCK_MONOTONIC 1 /* for timers */

#define RING(name, bytes)                           \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, bytes);         \
	} name SEC(".maps")

RING(events, 1 << 21);
RING(unverified, 1 << 20);
RING(lsp_pings, 1 << 18);

static __always_inline void emit_event(enum event_kind kind, __u64 key, __u8 before, __u8 after,
				     __u8 cause)
{
	struct event event = {};

	if (before == after)
		return;
	event = (struct event){ key, bpf_ktime_get_ns(), kind, before, after, cause };
	bpf_ringbuf_output(&events, &event, sizeof(event), 0);
}

static __always_inline struct cpu_state *this_cpu(void)
{
	return bpf_map_lookup_elem(&cpu_states, &(__u32){ 0 });
}

static __always_inline void *longest_match(void *table, __u32 ip_version,
					   const struct address *address)
{
	struct prefix key = { .length = 32 + 128, .ip_version = ip_version, .address = *address };

	return bpf_map_lookup_elem(table, &key);
}

static __always_inline const __u32 *tenant_match(__u32 tenant, __u32 ip_version,
						 const struct address *address)
{
	struct tenant_prefix key = { 32 + 64 + 128, tenant, ip_version, *address };

	return bpf_map_lookup_elem(&tenant_routes, &key);
}
