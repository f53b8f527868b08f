/* SPDX-License-Identifier: BSD-3-Clause */
/* Takes a packet from its arrival, step by step, to a verdict. */
#pragma once

#include "lib/fast_path.h"
#include "oam/echo.h"
#include "srv6/reassembly.h"
#include "stamp/probes.h"
#include "stamp/replies.h"
#include "stamp/two_way.h"

/* Enough for a whole stack of local labels. A packet that takes more is looping. */
#define MAX_STEPS 24

#define VLAN_TAG_LENGTH 4

STEP dispatch(hook_t *ctx, struct packet *pkt)
{
	const struct destination *to;
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip) ||
	    !is_routable(ip.version, &ip.destination))
		return pkt->flags & LABELLED && is_lsp_ping(ctx, pkt->network) ?
			       halt(pkt, REASON_ECHO_REQUESTS, 0) : unsteered(pkt);
	if (ip.version == 6 && ip.next_header == IPPROTO_HOPOPTS && !(pkt->flags & (CLAIMED | ORIGINATED)) &&
	    has_fatal_option(ctx, pkt->network + ip.header_length))
		return STEP_PASS;
	if (ip.version == 6 && ip.next_header == IPPROTO_ICMPV6 && !pkt->tenant &&
	    !(pkt->port & PORT_EDGE) && !(pkt->flags & CLAIMED))
		learn_path_mtu(ctx, pkt->network + ip.header_length);

	if (!(to = find_destination(pkt, &ip)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	if (to->meaning == MEANS_PSID)
		return drop(ctx, pkt, REASON_ADDRESSED_TO_PSID);
	if (to->meaning == MEANS_SID)
		return STEP_ENDPOINT;
	if (is_same(&ip.source, &ip.destination) && (!pkt->tenant || pkt->flags & CLAIMED))
		return STEP_REPLY;
	if (to->meaning == MEANS_LOCAL_ADDRESS && is_from_steered(pkt, &ip) &&
	    has_reverse_path(ctx, pkt, ip.source.words[0], ip.destination.words[0]))
		return deliver_locally(pkt, &ip, STEP_INJECT);
	if (needs_linux(ctx, pkt, &ip))
		return STEP_PASS;
	if (to->meaning == MEANS_LOCAL_ADDRESS ||
	    (pkt->flags & CLAIMED && looks_two_way(ctx, pkt->network, &ip) &&
	     is_local_address(ip.version, &ip.destination)))
		return deliver_locally(pkt, &ip, unsteered(pkt));
	if (to->meaning == MEANS_LOCATOR && is_tunnel(&ip))
		return STEP_MISS_SID;
	return to->meaning == MEANS_POLICY ? steer(ctx, pkt, &ip, to->policy) : unsteered(pkt);
}

enum frame {
	FRAME_OURS,
	FRAME_OF_A_VLAN, /* that device's programs see it, if there is such a device */
	FRAME_UNREADABLE,
};

/* Find the network header. A priority tag, whose VLAN is 0, is no tag. */
static __always_inline enum frame parse_ethernet(hook_t *ctx, struct packet *pkt)
{
	if (has_hidden_vlan(ctx))
		return FRAME_OF_A_VLAN;
	pkt->network = ETH_HLEN;
#pragma unroll
	for (int tags = 0; tags <= MAX_PRIORITY_TAGS; tags++) {
		__be16 *type = bytes_at(ctx, ETH_HLEN - 2 + tags * VLAN_TAG_LENGTH, 4);

		if (!type)
			break;
		pkt->protocol = *type;
		if (*type == MPLS)
			pkt->flags |= LABELLED;
		if (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD))
			return FRAME_OURS;
		if (type[1] & bpf_htons(VLAN_ID))
			return FRAME_OF_A_VLAN;
		pkt->network += VLAN_TAG_LENGTH;
	}
	return FRAME_UNREADABLE;
}

/* Take in a frame from the wire. One that is not sent to this interface is the kernel's. */
static __always_inline enum step receive(hook_t *ctx, struct packet *pkt)
{
	const struct interface *in;
	enum frame frame;

	*pkt = (struct packet){ .now = cache_clock(), .ingress = ctx->ingress_ifindex, .network = ETH_HLEN };
	if (!IS_TC && may_be_in_transit(ctx) && repeat_transit(ctx, pkt))
		return STEP_REDIRECTED;
	in = find_interface(pkt->now, pkt->ingress);
	if (!in || in->is_tc != IS_TC || (frame = parse_ethernet(ctx, pkt)) == FRAME_OF_A_VLAN)
		return STEP_PASS;
	if (in->is_edge && (frame == FRAME_UNREADABLE || intrudes(ctx, pkt)))
		return drop(ctx, pkt, REASON_EDGE_INGRESS);
	pkt->tenant = in->tenant;
	pkt->port = in->port;
	return frame == FRAME_OURS && is_addressed_to(ctx, in->mac) ? fast_path(ctx, pkt) : STEP_PASS;
}

static __always_inline int run(hook_t *ctx, struct packet *pkt, enum step step)
{
	if (step == STEP_REDIRECTED)
		return VERDICT_REDIRECT;
	for (int i = 0; i < MAX_STEPS; i++) {
		switch (step) {
		case STEP_DISPATCH:
			step = pkt->protocol == MPLS ? switch_labels(ctx, pkt) : dispatch(ctx, pkt);
			break;
		case STEP_ENDPOINT:
			step = endpoint(ctx, pkt);
			break;
		case STEP_DECAPSULATE:
			step = decapsulate(ctx, pkt);
			break;
		case STEP_HAND_OVER:
			step = send_to_slow_path(ctx, pkt);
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
		case STEP_TWO_WAY:
			step = take_two_way(ctx, pkt);
			break;
		case STEP_TWO_WAY_REPLY:
			step = take_two_way_reply(ctx, pkt);
			break;
		case STEP_REFLECT:
			step = answer_probe(ctx, pkt);
			break;
		case STEP_ECHO:
			step = answer_echo(ctx, pkt);
			break;
		case STEP_MISS_SID:
			step = miss_sid(ctx, pkt);
			break;
		case STEP_HALT:
			step = take_halted(ctx, pkt);
			break;
		case STEP_COPIED:
			step = find_member(ctx, pkt);
			break;
		case STEP_REPLICA:
			step = encapsulate_replica(ctx, pkt);
			break;
#ifndef HOOK_XDP
		case STEP_PROBE:
			step = build_probe(ctx, pkt);
			break;
		case STEP_RETURN:
			step = send_on_return_path(ctx, pkt);
			break;
		case STEP_FRAGMENT:
			step = fragment(ctx, pkt);
			break;
		case STEP_REASSEMBLE:
			step = reassemble(ctx, pkt);
			break;
		case STEP_REJECT:
			step = send_error(ctx, pkt);
			break;
#endif
		case STEP_INJECT:
			step = inject(ctx, pkt);
			break;
		case STEP_PASS:
			/* On the customer's interface, Linux would route the core's packet as the customer's. */
			if ((pkt->flags & (IN_CORE | IN_SLOW_PATH)) != IN_CORE)
				return VERDICT_PASS;
			step = hand_over(ctx, pkt, STEP_PASS);
			break;
		case STEP_REDIRECTED:
			return VERDICT_REDIRECT;
		default:
			return VERDICT_DROP;
		}
	}
	count_reason(ctx, pkt, REASON_NO_RESOURCES);
	return VERDICT_DROP;
}
