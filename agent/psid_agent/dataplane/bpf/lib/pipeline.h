/* SPDX-License-Identifier: BSD-3-Clause */
/* Takes a packet from its arrival, step by step, to a verdict. */
#pragma once

#include "srv6/endpoint.h"
#include "lib/headend.h"
#include "stamp/probes.h"
#include "stamp/replies.h"
#include "mpls/switching.h"
#include "lib/transmit.h"

/* Enough for a whole stack of local labels. A packet that takes more is looping. */
#define MAX_STEPS 24

#define MAX_VLAN_TAGS 2
#define VLAN_TAG_LENGTH 4

/* What the destination is to this node: a SID, a PSID, a steered prefix, or none of them. */
STEP dispatch(hook_t *ctx, struct packet *pkt)
{
	const __u32 *policy;
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip) ||
	    !is_routable(ip.version, &ip.destination))
		return unsteered(pkt);

	if (ip.version == 6) {
		const struct local_sid *sid = longest_match(&local_sids, 6, &ip.destination);

		if ((!sid || sid->is_prefix) && is_psid(&ip.destination))
			return drop(ctx, pkt, REASON_ADDRESSED_TO_PSID);
		if (sid)
			return sid->is_external ? observe(ctx, pkt, sid) : endpoint(ctx, pkt, sid);
	}
	if (is_same(&ip.source, &ip.destination))
		return STEP_REPLY;
	if (pkt->flags & CLAIMED)
		return STEP_TRANSMIT;

	policy = longest_match(&steering, ip.version, &ip.destination);
	if (!policy || *policy < FIRST_ID || !is_routable(ip.version, &ip.source))
		return unsteered(pkt);
	pkt->argument = *policy;
	return STEP_ENCAPSULATE;
}

/* Find the network header, behind any VLAN tags. */
static __always_inline bool parse_ethernet(hook_t *ctx, struct packet *pkt)
{
	pkt->network = ETH_HLEN;
	for (int tags = 0; tags <= MAX_VLAN_TAGS; tags++) {
		__be16 *type = header_at(ctx, ETH_HLEN - 2 + tags * VLAN_TAG_LENGTH, __be16);

		if (!type)
			return false;
		pkt->protocol = *type;
		if (*type == MPLS)
			pkt->flags |= LABELLED;
		if (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD))
			return true;
		pkt->network += VLAN_TAG_LENGTH;
	}
	return false;
}

/* Take in a frame from the wire. One that is not sent to this router is the kernel's. */
static __always_inline enum step receive(hook_t *ctx, struct packet *pkt)
{
	const struct interface *in;
	struct ethhdr *eth;

	*pkt = (struct packet){ .ingress = ctx->ingress_ifindex };
	in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	if (!in || in->is_tc != IS_TC || !parse_ethernet(ctx, pkt))
		return STEP_PASS;
	if (in->is_edge && intrudes(ctx, pkt))
		return drop(ctx, pkt, REASON_EDGE_INGRESS);
	eth = header_at(ctx, 0, struct ethhdr);
	if (!eth || *(__u32 *)eth->h_dest != *(__u32 *)in->mac ||
	    *(__u16 *)&eth->h_dest[4] != *(__u16 *)&in->mac[4])
		return STEP_PASS;
	return STEP_DISPATCH;
}

static __always_inline int run(hook_t *ctx, struct packet *pkt, enum step step)
{
	for (int i = 0; i < MAX_STEPS; i++) {
		switch (step) {
		case STEP_DISPATCH:
			step = pkt->protocol == MPLS ? switch_labels(ctx, pkt) : dispatch(ctx, pkt);
			break;
		case STEP_ENCAPSULATE:
			step = encapsulate(ctx, pkt);
			break;
		case STEP_TRANSMIT:
			step = pkt->protocol == MPLS ? transmit_labelled(ctx, pkt) : transmit(ctx, pkt);
			break;
		case STEP_REPLY:
			step = take_reply(ctx, pkt);
			break;
#ifndef HOOK_XDP
		case STEP_REPLICA:
			step = encapsulate_replica(ctx, pkt);
			break;
		case STEP_PROBE:
			step = build_probe(ctx, pkt);
			break;
		case STEP_REJECT:
			step = send_error(ctx, pkt);
			break;
#endif
		case STEP_PASS:
			return VERDICT_PASS;
		case STEP_REDIRECTED:
			return VERDICT_REDIRECT;
		default:
			return VERDICT_DROP;
		}
	}
	count_reason(ctx, pkt, REASON_NO_RESOURCES);
	return VERDICT_DROP;
}
