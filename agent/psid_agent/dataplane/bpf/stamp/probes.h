/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * Sends STAMP probes. No timer may send a packet, so a process runs `psid_tick`. That books each
 * probe and hands a request to the slow path, which turns it into the probe and stamps T1.
 */
#pragma once
#ifndef HOOK_XDP

#include "lib/ip.h"
#include "stamp/sessions.h"
#include "stamp/tlvs.h"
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

/* Write over zeros of the probe, and return their UDP sum with the `sum` so far. */
#define fill_in(ctx, at, from, length, sum) \
	(store_bytes(ctx, at, from, length), (__u32)bpf_csum_diff(NULL, 0, (__be32 *)(from), length, sum))

STEP build_probe(hook_t *ctx, struct packet *pkt)
{
	union {
		struct unauthenticated plain;
		struct signed_parts signed_parts;
	} given;
	const struct probe *probe;
	__u32 at, sum;
	__u64 length;
	__u16 check;

	if (!pkt || !(probe = bpf_map_lookup_elem(&probes, &pkt->argument)) ||
	    load_bytes(ctx, ETH_HLEN, &given, sizeof(given)))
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

	at = ETH_HLEN + probe->payload_at;
	sum = probe->checksum;
	if (probe->two_way.port)
		sum = fill_in(ctx, at - sizeof(struct udphdr),
			      ((__be16[]){ bpf_htons(pkt->argument), bpf_htons(probe->two_way.port) }), 4, sum);
	if (probe->two_way.measurement_at) {
		if (!probe->is_authenticated)
			*(__be32 *)given.signed_parts.traffic_sent =
				bpf_htonl(packets_of(COUNTER_MAP_LIST_COUNTERS, probe->two_way.counters, 0));
		sum = fill_in(ctx, at + probe->two_way.measurement_at + sizeof(struct tlv),
			      given.signed_parts.traffic_sent, sizeof(given.signed_parts.traffic_sent), sum);
	}
	if (probe->two_way.hmac_at)
		sum = fill_in(ctx, at + probe->two_way.hmac_at + sizeof(struct tlv), given.signed_parts.tlv_hmac,
			      sizeof(given.signed_parts.tlv_hmac), sum);
	if (probe->is_authenticated) {
		sum = fill_in(ctx, at, given.signed_parts.payload, AUTHENTICATED_LENGTH, sum);
	} else {
		given.plain.error_estimate = own_error_estimate(probe->t2.is_ntp);
		given.plain.ssid = bpf_htons(pkt->argument);
		given.plain.t1 = timestamp_of(bpf_ktime_get_tai_ns(), probe->t2.is_ntp);
		sum = fill_in(ctx, at, &given.plain, sizeof(given.plain), sum);
	}
	check = fold_checksum(sum) ?: 0xffff;
	store_bytes(ctx, at - sizeof(check), &check, sizeof(check));
	pkt->flags |= HOP_TAKEN | PSID_PROCESSED | (probe->is_mpls ? LABELLED : 0);
	return STEP_DISPATCH;
}
#endif
