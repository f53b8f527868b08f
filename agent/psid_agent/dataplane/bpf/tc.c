// SPDX-License-Identifier: BSD-3-Clause
/* The TC entry points. */
#include "lib/pipeline.h"

SEC("tc")
int psid_tc(struct __sk_buff *ctx)
{
	struct packet pkt;

	expose_headers(ctx);
	return run(ctx, &pkt, receive(ctx, &pkt));
}

/* On the way out of an edge interface, for what the kernel itself forwards or sends. */
SEC("tc")
int psid_edge(struct __sk_buff *ctx)
{
	struct packet pkt = {};
	enum frame frame;

	expose_headers(ctx);
	frame = parse_ethernet(ctx, &pkt);
	if (frame == FRAME_OF_A_VLAN || (frame == FRAME_OURS && !leaks(ctx, &pkt)))
		return VERDICT_PASS;
	count_reason(ctx, &pkt, REASON_EDGE_EGRESS);
	return VERDICT_DROP;
}

SEC("tc")
int psid_slow_path(struct __sk_buff *ctx)
{
	struct packet pkt = {};

	expose_headers(ctx);
	return run(ctx, &pkt, take_over(ctx, &pkt));
}

/* Never attached: the ticker runs it on a `struct tick` whenever probes are due. */
SEC("tc")
int psid_tick(struct __sk_buff *ctx)
{
	__u16 ssids[PROBES_PER_TICK]; /* a copy, since the frame becomes each probe in turn */
	__u64 offset = clock_offset();

	if (load_bytes(ctx, ETH_HLEN + offsetof(struct tick, ssids), ssids, sizeof(ssids)))
		return VERDICT_DROP;
	for (__u32 i = 0; i < PROBES_PER_TICK && ssids[i]; i++)
		request_probe(ctx, ssids[i], offset);
	return VERDICT_DROP;
}

/* Nor is this: the ticker runs it on a `struct reply` whose HMAC it has checked. */
SEC("tc")
int psid_verified(struct __sk_buff *ctx)
{
	struct reply reply;

	if (!load_bytes(ctx, ETH_HLEN, &reply, sizeof(reply)))
		account_reply(&reply);
	return VERDICT_DROP;
}

/* Nor this: the reflector's socket runs it on a `struct test_packet` and a payload. 1: there is a reply. */
SEC("tc")
int psid_reflect(struct __sk_buff *ctx)
{
	struct test_packet probe;

	if (load_bytes(ctx, ETH_HLEN, &probe, sizeof(probe)))
		return false;
	probe.at = ETH_HLEN + sizeof(probe);
	return answer_for_socket(ctx, &probe) && !store_bytes(ctx, ETH_HLEN, &probe, sizeof(probe));
}

/* Nor this: it takes that reply to its return list. The frame's `struct handover` names the list. */
SEC("tc")
int psid_return(struct __sk_buff *ctx)
{
	struct handover asked;

	if (!load_bytes(ctx, 0, &asked, sizeof(asked)))
		hand_over_copy(ctx, STEP_RETURN, asked.argument,
			       ORIGINATED | HOP_TAKEN | IN_CORE | (asked.detail ? LABELLED : 0), 0);
	return VERDICT_DROP;
}

/* Nor this: the agent runs it on a `struct pending_counts` when it has replaced a counter map. */
SEC("tc")
int psid_pending_counts(struct __sk_buff *ctx)
{
	struct pending_counts pending;

	if (!load_bytes(ctx, ETH_HLEN, &pending, sizeof(pending)))
		add_pending_counts(&pending);
	return VERDICT_DROP;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
