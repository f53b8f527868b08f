/* SPDX-License-Identifier: BSD-3-Clause */
/* The egress of 1+1 protection: which member of a group is forwarded. */
#pragma once

#include "lib/packet.h"

static __always_inline void switch_to(struct selector *selector, __u8 member, enum cause cause,
				      __u64 now)
{
	selector->active = member;
	selector->cause = cause;
	selector->switches++;
	selector->switched_at = now;
	selector->restoring_since = 0;
}

/*
 * Whether `other` has now been delivering for the hold time while `active` was silent. What it
 * delivers just after the active member may be that member's last packets again, and proves
 * nothing if a pause follows.
 */
static __always_inline bool outlasts(struct member *other, const struct member *active,
				     __u64 hold_time, __u64 now)
{
	bool may_have_trailed = other->last_seen < active->last_seen + hold_time;

	if (other->last_seen <= active->last_seen ||
	    (may_have_trailed && now >= other->last_seen + hold_time))
		other->alone_since = now;
	return now >= other->alone_since + hold_time;
}

static __always_inline bool is_held(const struct selector *selector)
{
	return selector->cause == CAUSE_FORCED || selector->cause == CAUSE_LOCKOUT;
}

/* A packet of `membership->member` has arrived. Call with the lock held. */
static __always_inline void select_member(struct selector *selector, const struct membership *membership,
					  __u64 now)
{
	struct member *sender = &selector->members[membership->member % MAX_MEMBERS];
	struct member *active = &selector->members[selector->active % MAX_MEMBERS];

	if (membership->member == selector->active) {
		if (membership->member && outlasts(sender, &selector->members[0], membership->hold_time, now))
			selector->restoring_since = 0;
	} else if (outlasts(sender, active, membership->hold_time, now) && !is_held(selector)) {
		switch_to(selector, membership->member, CAUSE_SIGNAL_FAIL, now);
	} else if (!membership->member && membership->is_revertive && !is_held(selector)) {
		if (!selector->restoring_since)
			selector->restoring_since = now;
		if (now >= selector->restoring_since + membership->wait_to_restore)
			switch_to(selector, 0, CAUSE_RESTORED, now);
	}
	sender->last_seen = now;
}

/* Count a member's packets, and say whether they are forwarded. */
static __always_inline bool selects(const struct membership *membership, __u32 packets, __u64 now)
{
	struct selector *selector = bpf_map_lookup_elem(&selectors, &membership->selector);
	__u8 before, after, cause;

	if (!selector)
		return true;
	bpf_spin_lock(&selector->lock);
	before = selector->active;
	select_member(selector, membership, now);
	after = selector->active;
	cause = selector->cause;
	if (after == membership->member)
		selector->forwarded += packets;
	else
		selector->discarded += packets;
	bpf_spin_unlock(&selector->lock);
	emit_event(EVENT_KIND_SWITCH, membership->selector, before, after, cause);
	return after == membership->member;
}
