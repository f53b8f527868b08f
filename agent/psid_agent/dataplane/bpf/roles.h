/* SPDX-License-Identifier: BSD-3-Clause */
/* What a received PSID is used for beyond counting, alike for SRv6 and SR-MPLS. */
#pragma once

#include "marking.h"
#include "selector.h"

static __always_inline bool has_roles(void)
{
	const struct settings *settings = get_settings();

	return settings && settings->has_roles;
}

__noinline int count_marked(const struct role_key *key, __u32 packets, __u32 octets)
{
	const struct role *role = key ? bpf_map_lookup_elem(&roles, key) : NULL;
	struct mark mark;

	if (!role || !role->marking.history)
		return 0;
	mark = mark_received(&role->marking, role->is_alternate);
	return count_in_period(&mark, packets, octets);
}

/* Whether the PSID is a member of a protection group, and not the active one. */
__noinline int discards(const struct role_key *key, __u32 packets)
{
	const struct role *role = key ? bpf_map_lookup_elem(&roles, key) : NULL;
	struct selector *selector;
	__u8 before, after, cause;
	__u64 now;

	if (!role || !role->selector || !(selector = bpf_map_lookup_elem(&selectors, &role->selector)))
		return false;
	now = bpf_ktime_get_ns();
	bpf_spin_lock(&selector->lock);
	before = selector->active;
	select_member(selector, role, now);
	after = selector->active;
	cause = selector->cause;
	if (after == role->member)
		selector->forwarded += packets;
	else
		selector->discarded += packets;
	bpf_spin_unlock(&selector->lock);
	announce(EVENT_KIND_SWITCH, role->selector, before, after, cause);
	return after != role->member;
}
