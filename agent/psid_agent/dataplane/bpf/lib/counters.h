/* SPDX-License-Identifier: BSD-3-Clause */
/* Counting. Every counter is per CPU, so none needs an atomic operation. */
#pragma once

#include "protection/marking.h"

/* The coarse clock moves once a tick, so the kernel need be asked no more often than that. */
static __always_inline __u64 coarse_time(const struct packet *pkt)
{
	struct cpu_state *cpu = this_cpu();

	if (!cpu)
		return 0;
	if (unlikely(cpu->tick != pkt->now)) {
		cpu->tick = pkt->now;
		cpu->time = bpf_ktime_get_coarse_ns();
	}
	return cpu->time;
}

static __always_inline void count(const struct packet *pkt, struct counters *counters,
				  struct traffic traffic)
{
	counters->packets += traffic.packets;
	counters->octets += traffic.octets;
	counters->last_seen = coarse_time(pkt);
}

RARE int count_reason(hook_t *ctx, const struct packet *pkt, __u32 reason)
{
	struct counters *counters;

	keep_argument(ctx);
	if (pkt && pkt->flags & OWN_ERROR)
		return 0;
	if (pkt && pkt->flags & LABELLED)
		counters = bpf_map_lookup_elem(&mpls_reasons, &reason);
	else
		counters = bpf_map_lookup_elem(&srv6_reasons, &reason);
	if (counters)
		counters->packets += segment_count(ctx);
	return 0;
}

/* Count packets under `key` in `unknown_psids` or `unknown_labels`, and return its entry. */
static __always_inline struct unknown_psid *count_unknown(const struct packet *pkt, void *table,
							  const void *key, __u32 packets)
{
	struct unknown_psid *seen = bpf_map_lookup_elem(table, key);

	if (!seen) {
		bpf_map_update_elem(table, key, &(struct unknown_psid){}, BPF_NOEXIST);
		if (!(seen = bpf_map_lookup_elem(table, key)))
			return NULL;
	}
	seen->last_seen = coarse_time(pkt);
	__sync_fetch_and_add(&seen->packets, packets);
	return seen;
}

static __always_inline enum step drop(hook_t *ctx, const struct packet *pkt, enum reason reason)
{
	count_reason(ctx, pkt, reason);
	return STEP_DROP;
}

static __always_inline enum step redirect(const struct packet *pkt, __u32 ifindex)
{
	struct cpu_state *cpu = IS_TC ? NULL : this_cpu();

	if (cpu)
		cpu->is_labelled = pkt->flags & LABELLED;
	bpf_redirect(ifindex, 0);
	return STEP_REDIRECTED;
}

static __always_inline struct counters *counters_in(enum counter_map table, const void *key)
{
	switch (table) {
	case COUNTER_MAP_SRV6_PSIDS:
		return bpf_map_lookup_elem(&srv6_psids, key);
	case COUNTER_MAP_MPLS_PSIDS:
		return bpf_map_lookup_elem(&mpls_psids, key);
	case COUNTER_MAP_LIST_COUNTERS:
		return bpf_map_lookup_elem(&list_counters, key);
	case COUNTER_MAP_SRV6_REASONS:
		return bpf_map_lookup_elem(&srv6_reasons, key);
	case COUNTER_MAP_MPLS_REASONS:
		return bpf_map_lookup_elem(&mpls_reasons, key);
	}
	return NULL;
}

#define MOST_CPUS 8192

struct tally {
	struct address key;
	__u32 table; /* enum counter_map */
	__u32 packets;
	bool is_found;
};

static long add_cpu(__u64 cpu, struct tally *tally)
{
	const struct counters *counters;

	if (tally->table == COUNTER_MAP_SRV6_PSIDS)
		counters = bpf_map_lookup_percpu_elem(&srv6_psids, &tally->key, cpu);
	else if (tally->table == COUNTER_MAP_MPLS_PSIDS)
		counters = bpf_map_lookup_percpu_elem(&mpls_psids, &tally->key, cpu);
	else
		counters = bpf_map_lookup_percpu_elem(&list_counters, &tally->key, cpu);
	if (!counters)
		return 1;
	tally->packets += counters->packets;
	tally->is_found = true;
	asm volatile(""); /* or clang computes the result, and the verifier cannot see that it is 0 or 1 */
	return 0;
}

/* The low 32 bits of what all CPUs have counted under a key, or -1 if there is no such entry. */
__noinline __s64 packets_of(__u32 table, __u64 first_half, __u64 second_half)
{
	struct tally tally = { .key.halves = { first_half, second_half }, .table = table };

	bpf_loop(MOST_CPUS, add_cpu, &tally, 0);
	return tally.is_found ? (__s64)tally.packets : -1;
}

/* From user space, this would overwrite what is counted between a read and a write. */
static __always_inline void add_pending_counts(const struct pending_counts *pending)
{
	struct counters *counters = counters_in(pending->table, pending->key);

	if (!counters)
		return;
	counters->packets += pending->packets;
	counters->octets += pending->octets;
	if (counters->last_seen < pending->last_seen)
		counters->last_seen = pending->last_seen;
}

/* A segment list counts a packet only when it is sure to leave, so that both ends agree. */
static __always_inline void count_sent(struct packet *pkt)
{
	struct counters *counters;

	if (!pkt->list)
		return;
	counters = bpf_map_lookup_elem(&list_counters, &pkt->list);
	if (counters)
		count(pkt, counters, pkt->sent);
	if (pkt->mark.periods)
		count_in_period(&pkt->mark, pkt->sent.packets, pkt->sent.octets);
	pkt->list = pkt->mark.periods = 0;
}
