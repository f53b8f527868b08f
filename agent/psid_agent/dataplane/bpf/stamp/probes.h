/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * Sends STAMP probes. No timer may send a packet, so a process runs `psid_tick`. That books each
 * probe. It sends it too, if it is for a known SRv6 next hop, and else leaves that to the slow path.
 */
#pragma once
#ifndef HOOK_XDP

#include "lib/departure.h"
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

/* Write over zeros of the probe, and return their UDP sum with the `sum` so far. */
#define fill_in(ctx, at, from, length, sum) \
	(store_bytes(ctx, at, from, length), (__u32)bpf_csum_diff(NULL, 0, (__be32 *)(from), length, sum))

/* Turn a request into the probe, and stamp T1. A request is a sequence number, or a `struct signed_parts`. */
__noinline int write_probe(hook_t *ctx, const struct probe *probe, __u32 ssid)
{
	union {
		struct unauthenticated plain;
		struct signed_parts signed_parts;
	} given;
	__u32 at, sum;
	__u64 length;
	__u16 check;

	if (!probe || load_bytes(ctx, ETH_HLEN, &given, sizeof(given)))
		return false;
	length = bounded(probe->length < sizeof(probe->headers) ? probe->length : sizeof(probe->headers),
			 sizeof(probe->headers));
	/* For long padding, cut the request short first, since only what is added comes as zeros. */
	if (!length || (length < probe->length && !cut_tail(ctx, ETH_HLEN + sizeof(struct ipv6hdr))) ||
	    (frame_length(ctx) != ETH_HLEN + (__u32)probe->length && !cut_tail(ctx, ETH_HLEN + probe->length)) ||
	    store_bytes(ctx, ETH_HLEN, probe->headers, length))
		return false;

	at = ETH_HLEN + probe->payload_at;
	sum = probe->checksum;
	if (probe->two_way.port)
		sum = fill_in(ctx, at - sizeof(struct udphdr),
			      ((__be16[]){ bpf_htons(ssid), bpf_htons(probe->two_way.port) }), 4, sum);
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
		given.plain.ssid = bpf_htons(ssid);
		given.plain.t1 = timestamp_of(bpf_ktime_get_tai_ns(), probe->t2.is_ntp);
		sum = fill_in(ctx, at, &given.plain, sizeof(given.plain), sum);
	}
	check = fold_checksum(sum) ?: 0xffff;
	store_bytes(ctx, at - sizeof(check), &check, sizeof(check));
	return true;
}

STEP build_probe(hook_t *ctx, struct packet *pkt)
{
	const struct probe *probe;

	if (!pkt || !(probe = bpf_map_lookup_elem(&probes, &pkt->argument)))
		return STEP_DROP;
	if (!write_probe(ctx, probe, pkt->argument) || !set_protocol(ctx, pkt, probe->is_mpls ? MPLS : IPV6))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	pkt->flags |= HOP_TAKEN | PSID_PROCESSED | (probe->is_mpls ? LABELLED : 0);
	return STEP_DISPATCH;
}

/* Send a copy of the SRv6 probe in this frame, if nothing more is needed than the MAC addresses. */
__noinline int send_at_once(hook_t *ctx)
{
	struct packet pkt = { .now = cache_clock(), .flags = CLAIMED | HOP_TAKEN | IN_CORE };
	enum step step = STEP_DISPATCH;
	const struct next_hop *hop;
	struct macs *macs;
	struct ip ip;

	if (!parse_ip(ctx, ETH_HLEN, IPV6, &ip) || !(hop = open_hop(ctx, &pkt, &ip, &step)) ||
	    !(macs = bytes_at(ctx, 0, ETH_HLEN)))
		return false;
	*macs = hop->macs;
	bpf_clone_redirect(ctx, hop->ifindex, 0);
	return true;
}

__noinline int request_probe(hook_t *ctx, __u32 ssid, __u64 offset)
{
	struct session session;
	__be32 sequence;
	__u64 wait;

	if (!find_session(ssid, &session))
		return 0;
	wait = book_probe(ssid, &session, offset, &sequence);
	if (wait)
		set_deadline(ssid, wait);
	store_bytes(ctx, ETH_HLEN, &sequence, sizeof(sequence));
	if (!session.probe->is_mpls && !session.probe->is_authenticated &&
	    session.probe->length <= sizeof(session.probe->headers)) {
		if (write_probe(ctx, session.probe, ssid) && send_at_once(ctx))
			return 0;
		store_bytes(ctx, ETH_HLEN, &sequence, sizeof(sequence));
	}
	return hand_over_copy(ctx, STEP_PROBE, ssid, 0, 0);
}
#endif
