/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * Sends STAMP probes. No timer may send a packet, so a process runs `psid_tick`. That books each
 * probe and hands a request to the slow path, which turns it into the probe and stamps T1.
 */
#pragma once
#ifndef HOOK_XDP

#include "lib/ip.h"
#include "stamp/sessions.h"
#include "lib/slow_path.h"

struct deadline {
	struct bpf_timer timer;
};

ARRAY(deadlines, ARRAY, struct deadline, 1 << 16);

static int on_deadline(void *map, __u32 *ssid, struct deadline *deadline)
{
	book_deadline(*ssid);
	return 0;
}

static __always_inline void set_deadline(__u32 ssid, __u64 wait)
{
	struct deadline *deadline = bpf_map_lookup_elem(&deadlines, &ssid);

	if (!deadline)
		return;
	bpf_timer_init(&deadline->timer, &deadlines, CLOCK_MONOTONIC);
	bpf_timer_set_callback(&deadline->timer, on_deadline);
	bpf_timer_start(&deadline->timer, wait, 0);
}

__noinline int request_probe(hook_t *ctx, __u32 ssid)
{
	struct session session;
	__be32 sequence;
	__u64 wait;

	if (!find_session(ssid, &session))
		return 0;
	wait = book_probe(ssid, &session, clock_offset(), &sequence);
	if (wait)
		set_deadline(ssid, wait);
	store_bytes(ctx, ETH_HLEN, &sequence, sizeof(sequence));
	return hand_over_copy(ctx, STEP_PROBE, ssid, 0, 0);
}

STEP build_probe(hook_t *ctx, struct packet *pkt)
{
	union {
		struct unauthenticated plain;
		__be32 words[AUTHENTICATED_LENGTH / 4];
	} payload;
	const struct probe *probe;
	__u64 length;
	__u32 at;
	__u16 check;

	if (!pkt || !(probe = bpf_map_lookup_elem(&probes, &pkt->argument)) ||
	    load_bytes(ctx, ETH_HLEN, &payload, sizeof(payload)))
		return STEP_DROP;
	length = probe->length < sizeof(probe->headers) ? probe->length : sizeof(probe->headers);
	barrier_var(length);
	/* Cut the request short first, since only what is added comes as zeros. */
	if (!length || length > sizeof(probe->headers) ||
	    bpf_skb_change_tail(ctx, ETH_HLEN + sizeof(struct ipv6hdr), 0) ||
	    bpf_skb_change_tail(ctx, ETH_HLEN + probe->length, 0) ||
	    store_bytes(ctx, ETH_HLEN, probe->headers, length) ||
	    !set_protocol(ctx, pkt, probe->is_mpls ? MPLS : IPV6))
		return drop(ctx, pkt, REASON_NO_RESOURCES);

	if (!probe->is_authenticated) {
		payload.plain.error_estimate = own_error_estimate(probe->t2.is_ntp);
		payload.plain.ssid = bpf_htons(pkt->argument);
		payload.plain.t1 = timestamp_of(bpf_ktime_get_tai_ns(), probe->t2.is_ntp);
	}
	length = probe->is_authenticated ? sizeof(payload) : sizeof(payload.plain);
	check = fold_checksum((__u32)bpf_csum_diff(NULL, 0, payload.words, length, probe->checksum));
	check = check ?: 0xffff;
	at = ETH_HLEN + probe->payload_at;
	store_bytes(ctx, at - sizeof(check), &check, sizeof(check));
	store_bytes(ctx, at, &payload, length);
	pkt->flags |= HOP_TAKEN | PSID_PROCESSED | (probe->is_mpls ? LABELLED : 0);
	return STEP_DISPATCH;
}
#endif
