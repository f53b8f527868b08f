/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * XDP cannot wait for a neighbour, grow a frame past its headroom, or send through every driver,
 * and TC cannot do everything to a GSO buffer. Such a packet is handed over a private veth pair,
 * which cuts GSO buffers up, to the TC build of this same code. That takes up at the step where
 * the first program stopped. On this link, the MAC addresses carry the packet's state.
 *
 * TC cannot resize a frame that arrived with labels. It hands that to the XDP program at the far end.
 *
 * The kernel routes what the node itself sends to a steered prefix into the same pair.
 */
#pragma once

#include "lib/counters.h"

_Static_assert(sizeof(struct handover) == 2 * ETH_ALEN, "a handover replaces the MAC addresses");
_Static_assert(STEP_DISPATCH == 0 && ECHO_FLAGS == (CLAIMED | HOP_TAKEN | PSID_PROCESSED),
	       "the agent sends echo requests so");
_Static_assert(STEP_ORIGINATE == 2, "the kernel sends with the pair's MAC, 02:00:00:00:00:00");

/* In `error`: how the fragments of STEP_FRAGMENT go on. */
enum resume { RESUME_TRANSMIT, RESUME_ENCAPSULATE, RESUME_REPLICA, RESUME_LABELLED = 4, RESUME_FROM_TABLE = 8 };

static __always_inline struct handover handover_of(const struct packet *pkt, enum step step)
{
	return (struct handover){
		.argument = pkt->via.kind ? pkt->via.id : pkt->argument,
		.detail = step == STEP_REJECT ? pkt->argument : step == STEP_FRAGMENT ? pkt->mtu : pkt->flags,
		.step = step,
		.via_kind = pkt->via.kind,
		.error = pkt->error,
		.ingress = pkt->ingress,
	};
}

/* Have the slow path take `step`. */
static __always_inline enum step hand_over(hook_t *ctx, struct packet *pkt, enum step step)
{
	keep_argument(ctx);
	if (pkt)
		pkt->deferred = step;
	return STEP_HAND_OVER;
}

STEP send_to_slow_path(hook_t *ctx, struct packet *pkt)
{
	struct ethhdr *eth;

	if (!pkt || !settings.slow_path || pkt->flags & IN_SLOW_PATH ||
	    !untag(ctx, pkt) || !(eth = header_at(ctx, 0, struct ethhdr)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	count_sent(pkt);
	count_reason(ctx, pkt, REASON_SLOW_PATH_PACKETS);
	eth->h_proto = pkt->protocol;
	*(struct handover *)eth = handover_of(pkt, pkt->deferred);
	return redirect(pkt, settings.slow_path);
}

/* Restore the state of a packet that was handed over, and return its next step. */
static __always_inline enum step take_over(hook_t *ctx, struct packet *pkt)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	const struct interface *in;
	struct handover handover;

	if (!eth)
		return STEP_DROP;
	handover = *(struct handover *)eth;
	if (handover.step == STEP_ORIGINATE) {
		if (eth->h_dest[0] & 1) /* the kernel's own chatter on the link */
			return STEP_DROP;
		handover = (struct handover){ .detail = ORIGINATED | HOP_TAKEN,
					      .step = STEP_DISPATCH,
					      .ingress = *(volatile __u32 *)&ctx->ingress_ifindex };
	}
	*pkt = (struct packet){
		.now = cache_clock(),
		.via = { handover.argument, handover.via_kind },
		.ingress = handover.ingress,
		.argument = handover.argument,
		.network = ETH_HLEN,
		.protocol = eth->h_proto,
		.flags = IS_TC ? IN_SLOW_PATH : IN_CORE,
		.error = handover.error,
	};
	if (handover.step == STEP_REJECT)
		pkt->argument = handover.detail;
	else if (handover.step == STEP_FRAGMENT)
		pkt->mtu = handover.detail;
	else
		pkt->flags |= handover.detail;
	/* Address it to the pair, or the kernel would take it for somebody else's, or a group's. */
	*(struct handover *)eth = (struct handover){};
	eth->h_dest[0] = STEP_ORIGINATE;
#ifndef HOOK_XDP
	bpf_skb_change_type(ctx, PACKET_HOST);
	if (handover.step == STEP_COPIED) {
		pkt->number = ctx->mark;
		ctx->mark = 0;
	}
#endif
	if (handover.step != STEP_PROBE && (in = find_interface(pkt->now, pkt->ingress))) {
		pkt->tenant = in->tenant;
		pkt->port = in->port;
	}
	return handover.step;
}

#ifndef HOOK_XDP
/* Give a copy of this frame to the slow path. A program has one verdict, but any number of these. */
static __always_inline bool hand_over_copy(hook_t *ctx, enum step step, __u32 argument, __u16 flags,
					   __u32 ingress)
{
	struct handover handover = { .argument = argument, .detail = flags, .step = step };

	handover.ingress = ingress ?: settings.slow_path_hook;
	return !store_bytes(ctx, 0, &handover, sizeof(handover)) &&
	       !bpf_clone_redirect(ctx, settings.slow_path_hook, BPF_F_INGRESS);
}
#endif
