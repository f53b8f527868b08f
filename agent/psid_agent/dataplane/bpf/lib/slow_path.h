/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * XDP cannot wait for a neighbour, grow a frame past its headroom, or send through every driver,
 * and TC cannot do everything to a GSO buffer. Such a packet is handed over a private veth pair,
 * which cuts GSO buffers up, to the TC build of this same code. That takes up at the step where
 * the first program stopped. On this link, the MAC addresses carry the packet's state.
 *
 * The kernel routes what the node itself sends to a steered prefix into the same pair.
 */
#pragma once

#include "lib/counters.h"

struct handover {
	__u32 argument;
	__u16 detail; /* the flags; or for STEP_REJECT, the error's parameter */
	__u8 step;    /* the first byte of the source address */
	__u8 via_kind : 4, error : 4;
	__u32 ingress;
};

_Static_assert(sizeof(struct handover) == 2 * ETH_ALEN, "a handover replaces the MAC addresses");
_Static_assert(STEP_ORIGINATE == 2, "the kernel sends with the pair's MAC, 02:00:00:00:00:00");

STEP hand_over(hook_t *ctx, struct packet *pkt, enum step step)
{
	const struct settings *settings = get_settings();
	struct ethhdr *eth;

	if (!pkt || !settings || !settings->slow_path || pkt->flags & IN_SLOW_PATH ||
	    !untag(ctx, pkt) || !(eth = header_at(ctx, 0, struct ethhdr)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	count_sent(pkt);
	eth->h_proto = pkt->protocol;
	*(struct handover *)eth = (struct handover){
		.argument = pkt->via.kind ? pkt->via.id : pkt->argument,
		.detail = step == STEP_REJECT ? pkt->argument : pkt->flags,
		.step = step,
		.via_kind = pkt->via.kind,
		.error = pkt->error,
		.ingress = pkt->ingress,
	};
	bpf_redirect(settings->slow_path, 0);
	return STEP_REDIRECTED;
}

#ifndef HOOK_XDP
#include <linux/if_packet.h>

/* Give a copy of this frame to the slow path. A program has one verdict, but any number of these. */
static __always_inline bool hand_over_copy(hook_t *ctx, enum step step, __u32 argument, __u16 flags)
{
	const struct settings *settings = get_settings();
	struct handover handover = { .argument = argument, .detail = flags, .step = step };

	if (!settings)
		return false;
	handover.ingress = settings->slow_path_hook;
	return !store_bytes(ctx, 0, &handover, sizeof(handover)) &&
	       !bpf_clone_redirect(ctx, settings->slow_path_hook, BPF_F_INGRESS);
}

/* Restore the state of a packet that was handed over, and return its next step. */
static __always_inline enum step take_over(hook_t *ctx, struct packet *pkt)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	struct handover handover;
	bool is_rejected;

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
	is_rejected = handover.step == STEP_REJECT;
	*pkt = (struct packet){
		.via = { handover.argument, handover.via_kind },
		.ingress = handover.ingress,
		.argument = is_rejected ? handover.detail : handover.argument,
		.network = ETH_HLEN,
		.protocol = eth->h_proto,
		.flags = (is_rejected ? 0 : handover.detail) | IN_SLOW_PATH,
		.error = handover.error,
	};
	/* Address it to the pair, or the kernel would take it for somebody else's, or a group's. */
	*(struct handover *)eth = (struct handover){};
	eth->h_dest[0] = STEP_ORIGINATE;
	bpf_skb_change_type(ctx, PACKET_HOST);
	return handover.step;
}
#endif
