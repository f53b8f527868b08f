/* SPDX-License-Identifier: BSD-3-Clause */
/* Remembers the labels that packets were dropped for, as `unknown_psids` does for SRv6. */
#pragma once

#include "lib/counters.h"

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, struct unknown_psid);
} unknown_labels SEC(".maps");

RARE int note_unknown_label(const struct packet *pkt, __u32 label)
{
	struct unknown_psid *seen = bpf_map_lookup_elem(&unknown_labels, &label);

	if (!seen) {
		bpf_map_update_elem(&unknown_labels, &label, &(struct unknown_psid){}, BPF_NOEXIST);
		seen = bpf_map_lookup_elem(&unknown_labels, &label);
	}
	if (!pkt || !seen)
		return 0;
	seen->last_seen = coarse_time(pkt);
	__sync_fetch_and_add(&seen->packets, 1);
	return 0;
}
