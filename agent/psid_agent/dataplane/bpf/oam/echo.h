/* SPDX-License-Identifier: BSD-3-Clause */
/* The far end of `psid ping` over SRv6 (RFC 9259), and packets for SIDs that nobody has. */
#pragma once

#include "lib/fragments.h"
#include "oam/path_check.h"

/* The request has reached its last segment. */
STEP answer_echo(hook_t *ctx, struct packet *pkt)
{
	const struct local_sid *sid;
	const struct ipv6hdr *ip6;
	struct chain chain = {};

	if (!pkt || !parse_chain(ctx, pkt, &chain))
		return drop(ctx, pkt, REASON_MALFORMED);
	count_reason(ctx, pkt, REASON_ECHO_REQUESTS);
	judge_path(ctx, pkt, chain.payload_at + sizeof(struct icmp),
		   chain.payload_at + offsetof(struct icmp, checksum));
	if (!(ip6 = header_at(ctx, pkt->network, struct ipv6hdr)))
		return STEP_DROP;
	/*
	 * Linux replies only for an address of its own, and a long reply would test the way back too.
	 * An error carries the verdict just as well.
	 */
	sid = longest_match(&local_sids, 6, (const struct address *)&ip6->daddr);
	if (!sid || sid->is_prefix || sid->is_external || chain.end - pkt->network > IPV6_MIN_MTU)
		return reject(ctx, pkt, REASON_UNSUPPORTED_PAYLOAD, ERROR_UPPER_LAYER,
			      chain.payload_at - pkt->network);
	return may_answer_echo(ctx, pkt) && pop_srh(ctx, pkt, &chain) ? STEP_PASS : STEP_DROP;
}

/* The destination lies in a locator of this node. It may still be a host, or the node's own. */
STEP miss_sid(hook_t *ctx, struct packet *pkt)
{
	struct chain chain = {};

	if (!pkt || route_result(ctx, pkt, pkt->network + offsetof(struct ipv6hdr, daddr)) !=
			    BPF_FIB_LKUP_RET_UNREACHABLE)
		return pkt ? unsteered(pkt) : STEP_DROP;
	if (!is_echo_request(ctx, pkt)) {
		count_reason(ctx, pkt, pkt->flags & CLAIMED ? REASON_NO_ROUTE : REASON_UNKNOWN_SID);
		pkt->list = 0;
		return STEP_PASS; /* for Linux to answer */
	}
	if (parse_chain(ctx, pkt, &chain))
		write_verdict(ctx, chain.payload_at + sizeof(struct icmp),
			      chain.payload_at + offsetof(struct icmp, checksum), FINDING_UNKNOWN_SID);
	return reject(ctx, pkt, REASON_UNKNOWN_SID, ERROR_UNREACHABLE, 0);
}
