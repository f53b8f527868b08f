/* SPDX-License-Identifier: BSD-3-Clause */
/* Takes a packet from its arrival, step by step, to a verdict. */
#pragma once

#include "endpoint.h"
#include "headend.h"
#include "transmit.h"

/* Enough for several local SIDs in a row. A packet that takes more is looping. */
#define MAX_STEPS 12

/* What the destination is to this node: a SID, a PSID, a steered prefix, or none of them. */
STEP dispatch(hook_t *ctx, struct packet *pkt)
{
	const __u32 *policy;
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip) ||
	    !is_routable(ip.version, &ip.destination))
		return pkt->flags & CLAIMED ? STEP_TRANSMIT : STEP_PASS;

	if (ip.version == 6) {
		const struct local_sid *sid = longest_match(&local_sids, 6, &ip.destination);

		if (sid)
			return endpoint(ctx, pkt, sid);
		if (bpf_map_lookup_elem(&srv6_psids, &ip.destination))
			return drop(REASON_ADDRESSED_TO_PSID);
	}
	if (pkt->flags & CLAIMED)
		return STEP_TRANSMIT;

	policy = longest_match(&steering, ip.version, &ip.destination);
	if (!policy || *policy == LOCAL_ADDRESS || !is_routable(ip.version, &ip.source))
		return STEP_PASS;
	pkt->argument = *policy;
	return STEP_ENCAPSULATE;
}

/* Take in a frame from the wire. One that is not sent to this router is the kernel's. */
static __always_inline enum step receive(hook_t *ctx, struct packet *pkt)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	const struct interface *in;

	*pkt = (struct packet){ .ingress = ctx->ingress_ifindex, .network = ETH_HLEN };
	in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	if (!eth || !in || *(__u32 *)eth->h_dest != *(__u32 *)in->mac ||
	    *(__u16 *)&eth->h_dest[4] != *(__u16 *)&in->mac[4])
		return STEP_PASS;
	pkt->protocol = eth->h_proto;
	return STEP_DISPATCH;
}

static __always_inline int run(hook_t *ctx, struct packet *pkt, enum step step)
{
	for (int i = 0; i < MAX_STEPS; i++) {
		switch (step) {
		case STEP_DISPATCH:
			step = dispatch(ctx, pkt);
			break;
		case STEP_ENCAPSULATE:
			step = encapsulate(ctx, pkt);
			break;
		case STEP_TRANSMIT:
			step = transmit(ctx, pkt);
			break;
		case STEP_PASS:
			return VERDICT_PASS;
		case STEP_REDIRECTED:
			return VERDICT_REDIRECT;
		default:
			return VERDICT_DROP;
		}
	}
	count_reason(REASON_NO_RESOURCES);
	return VERDICT_DROP;
}
