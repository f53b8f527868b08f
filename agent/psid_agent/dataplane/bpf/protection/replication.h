/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The headend of 1+1 protection: a copy for each list, the primary's first. Each copy is handed
 * over, and gets its headers at STEP_REPLICA. It names its policy and member, and not its list: a
 * commit may replace that list while the copy waits.
 *
 * XDP copies a frame only by sending it to several devices. The slow path has two ends, so XDP makes
 * two copies, and the end at which one comes out says which it is. More than two are made in TC.
 */
#pragma once

#include "lib/slow_path.h"
#include "protection/numbers.h"

#define MEMBER_SHIFT 28 /* above the number */

/* What a handover has no room for: the number of a copy, and its member. */
static __always_inline __u32 copy_note(const struct policy *policy, int choice, __u32 number)
{
	return policy->members[choice] << MEMBER_SHIFT | number;
}

/* Find the list of the copy whose note is in `number`. */
STEP find_member(hook_t *ctx, struct packet *pkt)
{
	const struct policy *policy = pkt ? find_policy(pkt->now, pkt->argument) : NULL;

	for (int i = 0; policy && policy->is_protected && i < MAX_MEMBERS; i++)
		if (policy->members[i] == pkt->number >> MEMBER_SHIFT) {
			pkt->argument = policy->choices[i].encapsulation;
			pkt->number &= NUMBER_MASK;
			return STEP_REPLICA;
		}
	return drop(ctx, pkt, REASON_NO_ROUTE);
}

#ifdef HOOK_XDP
/* They stand between the handover and the EtherType. */
struct copy_notes {
	__u32 first, second;
};

/* Open room for the notes, but only if each copy will have the headroom for its list. */
static __always_inline bool grow_for_notes(hook_t *ctx, const struct policy *policy)
{
	return !bpf_xdp_adjust_head(ctx, -(int)(sizeof(struct copy_notes) + policy->longest)) &&
	       !bpf_xdp_adjust_head(ctx, policy->longest);
}

static __always_inline enum step make_copies(hook_t *ctx, struct packet *pkt, const struct policy *policy)
{
	struct handover *handover;
	struct copy_notes notes;
	__u32 number;

	if (!policy->choices[1].encapsulation || policy->choices[2].encapsulation ||
	    !bpf_map_lookup_elem(&copy_targets, &(__u32){ 1 }) || !is_in_one_piece(ctx) ||
	    !untag(ctx, pkt) || !grow_for_notes(ctx, policy))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	count_sent(pkt);
	number = next_number(policy);
	notes = (struct copy_notes){ copy_note(policy, 0, number), copy_note(policy, 1, number) };
	if (!(handover = bytes_at(ctx, 0, sizeof(*handover) + sizeof(notes))))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	*handover = (struct handover){
		.argument = pkt->argument,
		.detail = pkt->flags | REPLICA,
		.step = STEP_COPIED,
		.ingress = pkt->ingress,
	};
	*(struct copy_notes *)(handover + 1) = notes;
	bpf_redirect_map(&copy_targets, 0, BPF_F_BROADCAST);
	return STEP_REDIRECTED;
}

/* Take over from `make_copies`, at either end of the slow path. */
static __always_inline enum step take_copy(hook_t *ctx, struct packet *pkt)
{
	struct handover *handover = bytes_at(ctx, 0, sizeof(*handover) + sizeof(struct copy_notes));
	struct copy_notes notes;

	if (!handover)
		return STEP_DROP;
	notes = *(struct copy_notes *)(handover + 1);
	if (!move_front(ctx, sizeof(notes)) || take_over(ctx, pkt) != STEP_COPIED)
		return STEP_DROP;
	pkt->number = ctx->ingress_ifindex == settings.slow_path ? notes.second : notes.first;
	return STEP_COPIED;
}
#else
static __always_inline enum step make_copies(hook_t *ctx, struct packet *pkt, const struct policy *policy)
{
	__u32 number;

	if (!(pkt->flags & IN_SLOW_PATH))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	count_sent(pkt);
	number = next_number(policy);
	for (int i = 0; i < MAX_MEMBERS && policy->choices[i].encapsulation; i++) {
		ctx->mark = copy_note(policy, i, number);
		if (!hand_over_copy(ctx, STEP_COPIED, pkt->argument, pkt->flags | REPLICA, pkt->ingress))
			count_reason(ctx, pkt, REASON_NO_RESOURCES);
	}
	return STEP_DROP;
}
#endif

STEP replicate(hook_t *ctx, struct packet *pkt, const struct policy *policy)
{
	if (!pkt || !policy || pkt->flags & REPLICA) /* copies of copies could be without end */
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	return make_copies(ctx, pkt, policy);
}
