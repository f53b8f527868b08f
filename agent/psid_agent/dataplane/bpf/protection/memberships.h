/* SPDX-License-Identifier: BSD-3-Clause */
/* What a received PSID is used for beyond counting, alike for SRv6 and SR-MPLS. */
#pragma once

#include "lib/counters.h"
#include "protection/numbers.h"
#include "protection/selector.h"

__noinline int count_marked(const struct psid_key *key, __u32 packets, __u32 octets)
{
	const struct membership *membership = key ? bpf_map_lookup_elem(&memberships, key) : NULL;
	struct mark mark;

	if (!membership || !membership->marking.periods)
		return 0;
	mark = mark_received_at(&membership->marking, membership->is_alternate, bpf_ktime_get_tai_ns());
	count_in_period(&mark, packets, octets);
	return 0;
}

enum choice_of_group { IN_NO_GROUP, CHOSEN, SPARE };

/* What the PSID's protection group makes of these packets. */
__noinline enum choice_of_group ask_group(const struct packet *pkt, const struct psid_key *key,
					  __u32 packets, __u32 number)
{
	const struct membership *membership = key ? bpf_map_lookup_elem(&memberships, key) : NULL;

	if (!membership || !membership->selector)
		return IN_NO_GROUP;
	if (pkt && number && membership->is_lossless)
		return passes(membership, number, coarse_time(pkt)) ? CHOSEN : SPARE;
	return selects(membership, packets, bpf_ktime_get_ns()) ? CHOSEN : SPARE;
}
