/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * XDP cannot wait for a neighbour, grow a frame past its headroom, or send through every driver.
 * It hands such a packet over a private veth pair to the TC build of this same code, which takes
 * up at the step where XDP stopped. On that link, the MAC addresses carry the packet's state.
 */
#pragma once

#include "counters.h"

struct handover {
	__u8 step;
	__u8 flags;
	__u16 unused;
	__u32 ingress;
	__u32 argument;
};

_Static_assert(sizeof(struct handover) == 2 * ETH_ALEN, "a handover replaces the MAC addresses");

static __always_inline enum step hand_over(hook_t *ctx, struct packet *pkt, enum step step)
{
	struct handover *handover = header_at(ctx, 0, struct handover);
	const struct settings *settings = get_settings();

	if (!handover || !settings || !settings->slow_path || pkt->flags & IN_SLOW_PATH)
		return drop(REASON_NO_RESOURCES);
	*handover = (struct handover){
		.step = step,
		.flags = pkt->flags,
		.ingress = pkt->ingress,
		.argument = pkt->argument,
	};
	bpf_redirect(settings->slow_path, 0);
	return STEP_REDIRECTED;
}

#ifndef HOOK_XDP
#include <linux/if_packet.h>

/* Restore the state of a packet that was handed over, and return its next step. */
static __always_inline enum step take_over(hook_t *ctx, struct packet *pkt)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	struct handover handover;

	if (!eth)
		return STEP_DROP;
	handover = *(struct handover *)eth;
	*pkt = (struct packet){
		.ingress = handover.ingress,
		.argument = handover.argument,
		.network = ETH_HLEN,
		.protocol = eth->h_proto,
		.flags = handover.flags | IN_SLOW_PATH,
	};
	/* The kernel would take what stands in the destination MAC for somebody else's, or a group. */
	*(struct handover *)eth = (struct handover){};
	bpf_skb_change_type(ctx, PACKET_HOST);
	return handover.step;
}
#endif
