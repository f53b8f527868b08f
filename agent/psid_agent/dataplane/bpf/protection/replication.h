/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The headend of 1+1 protection: a copy for each list, the primary's first. Each copy is handed
 * over, and gets its headers at STEP_REPLICA.
 *
 * XDP copies a frame only by sending it to several devices. The slow path has two ends, so XDP makes
 * two copies, and the end at which one comes out says which it is. More than two are made in TC.
 */
#pragma once

#include "lib/slow_path.h"
#include "protection/numbers.h"

#ifdef HOOK_XDP
/* What a handover has no room for. It stands between that and the EtherType. */
struct copy_notes {
	__u32 second_list;
	__u32 number;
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

	if (!policy->choices[1].encapsulation || policy->choices[2].encapsulation ||
	    !bpf_map_lookup_elem(&copy_targets, &(__u32){ 1 }) || !is_in_one_piece(ctx) ||
	    !untag(ctx, pkt) || !grow_for_notes(ctx, policy))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	count_sent(pkt);
	notes = (struct copy_notes){ policy->choices[1].encapsulation, next_number(policy) };
	if (!(handover = bytes_at(ctx, 0, sizeof(*handover) + sizeof(notes))))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	*handover = (struct handover){
		.argument = policy->choices[0].encapsulation,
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
	if (ctx->ingress_ifindex == settings.slow_path)
		handover->argument = notes.second_list;
	if (!move_front(ctx, sizeof(notes)) || take_over(ctx, pkt) != STEP_COPIED)
		return STEP_DROP;
	pkt->number = notes.number;
	return STEP_REPLICA;
}
#else
static __always_inline enum step make_copies(hook_t *ctx, struct packet *pkt, const struct policy *policy)
{
	if (!(pkt->flags & IN_SLOW_PATH))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	count_sent(pkt);
	ctx->mark = next_number(policy); /* a handover has no room for it */
	for (int i = 0; i < MAX_MEMBERS && policy->choices[i].encapsulation; i++)
		if (!hand_over_copy(ctx, STEP_REPLICA, policy->choices[i].encapsulation,
				    pkt->flags | REPLICA | (ctx->mark ? NUMBERED : 0), pkt->ingress))
			count_reason(ctx, pkt, REASON_NO_RESOURCES);
	return STEP_DROP;
}
#endif

STEP replicate(hook_t *ctx, struct packet *pkt, const struct policy *policy)
{
	if (!pkt || !policy || pkt->flags & REPLICA) /* copies of copies could be without end */
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	return make_copies(ctx, pkt, policy);
}
