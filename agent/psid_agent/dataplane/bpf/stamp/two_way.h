/* SPDX-License-Identifier: BSD-3-Clause */
/* Tells two-way STAMP from the rest of the UDP for this node, and takes in the replies to its probes. */
#pragma once

#include "stamp/reflector.h"
#include "stamp/sessions.h"

/* Up to the sender's error estimate. TWAMP Light has 41 octets, and some reflectors stop here. */
#define SHORTEST_REPLY offsetof(struct reflected, zeros)

/* Whether the reply has a TLV of this type at `at`, which the reflector has acted on. */
__noinline int is_answered_tlv(hook_t *ctx, __u32 at, __u32 end, __u32 type)
{
	const struct tlv *tlv = header_at(ctx, at, struct tlv);

	return tlv && tlv->type == type && !(tlv->flags & (TLV_UNRECOGNIZED | TLV_MALFORMED | TLV_INTEGRITY)) &&
	       tlv_end(ctx, at) <= end;
}

/* A reflector leaves each TLV where it was, so none has to be searched for. */
static __always_inline void read_tlvs(hook_t *ctx, const struct probe *probe, __u32 at, __u32 end,
				      struct reply *reply)
{
	__u32 check_at = at + (probe->is_authenticated ? AUTHENTICATED_LENGTH : UNAUTHENTICATED_LENGTH);
	__u32 counts_at = at + probe->two_way.measurement_at;
	const struct direct_measurement *counts;
	const struct path_check *check;

	if (is_answered_tlv(ctx, check_at, end, PATH_CHECK_TYPE) && (check = path_check_at(ctx, check_at)))
		reply->finding = check->verdict;
	if (probe->two_way.return_path_at)
		reply->took_return_path =
			is_answered_tlv(ctx, at + probe->two_way.return_path_at, end, TLV_RETURN_PATH) != 0;
	if (probe->two_way.measurement_at && is_answered_tlv(ctx, counts_at, end, TLV_DIRECT_MEASUREMENT) &&
	    (counts = header_at(ctx, counts_at, struct direct_measurement))) {
		reply->traffic_sent = bpf_ntohl(counts->sender_sent);
		reply->traffic_received = bpf_ntohl(counts->reflector_received);
		reply->has_counts = true;
	}
}

/* Give the ticker a reply, with the TLVs that have an HMAC of their own. */
__noinline int pass_to_ticker(hook_t *ctx, const struct reply *reply, __u32 tlvs_at, __u32 tlvs_length)
{
	struct signed_reply *record = bpf_ringbuf_reserve(&unverified, sizeof(*record), 0);
	__u64 length = bounded(tlvs_length, PROBE_TLVS_LENGTH);

	if (!record)
		return 0;
	__builtin_memset(record, 0, sizeof(*record));
	if (reply)
		record->reply = *reply;
	if (length)
		load_bytes(ctx, tlvs_at, record->tlvs, length);
	bpf_ringbuf_submit(record, 0);
	return 0;
}

/* It is a reply to the session whose SSID is its destination port. */
STEP take_two_way_reply(hook_t *ctx, const struct packet *pkt)
{
	__u32 udp_at = pkt ? pkt->argument : 0;
	const struct udphdr *udp = header_at(ctx, udp_at, struct udphdr);
	__u32 at = udp_at + sizeof(*udp), end;
	struct reply reply = {};
	const struct probe *probe;

	if (!pkt || !udp)
		return STEP_DROP;
	end = udp_at + bpf_ntohs(udp->len);
	reply.ssid = bpf_ntohs(udp->dest);
	reply.arrival = bpf_ktime_get_tai_ns();
	if (pkt->port & PORT_EDGE)
		return drop(ctx, pkt, REASON_EDGE_INGRESS);
	if (!(probe = bpf_map_lookup_elem(&probes, &reply.ssid)) || end < at + SHORTEST_REPLY ||
	    load_bytes(ctx, at, reply.payload, SHORTEST_REPLY))
		return drop(ctx, pkt, REASON_MALFORMED);
	read_tlvs(ctx, probe, at, end, &reply);
	reply.is_forged = probe->is_authenticated &&
			  (end < at + AUTHENTICATED_LENGTH || load_bytes(ctx, at, reply.payload, AUTHENTICATED_LENGTH));
	if (probe->is_authenticated && !reply.is_forged)
		pass_to_ticker(ctx, &reply, at + AUTHENTICATED_LENGTH,
			       probe->two_way.hmac_at + sizeof(struct tlv) + 16 - AUTHENTICATED_LENGTH);
	else
		account_reply(&reply);
	return STEP_DROP;
}

/* With labels on, the packet is one whose labels Linux is about to pop. */
STEP take_two_way(hook_t *ctx, struct packet *pkt)
{
	const struct udphdr *udp;
	const struct probe *probe;
	struct ip ip;
	__u32 at;

	if (!pkt)
		return STEP_DROP;
	if (pkt->port & PORT_IN_VRF && !(pkt->flags & CLAIMED)) /* the reply would leave the VRF */
		return pkt->deferred;
	at = pkt->protocol == MPLS ? stack_end(ctx, pkt->network) : pkt->network;
	if (!parse_ip(ctx, at, payload_protocol(ctx, at), &ip) || ip.next_header != IPPROTO_UDP ||
	    !(udp = header_at(ctx, at + ip.header_length, struct udphdr)) || is_same(&ip.source, &ip.destination))
		return pkt->deferred;
	if (udp->dest && udp->dest == bpf_htons(settings.reflector_port))
		return pkt->protocol == MPLS ? STEP_PASS : STEP_REFLECT;
	probe = bpf_map_lookup_elem(&probes, &(__u32){ bpf_ntohs(udp->dest) });
	if (!probe || !probe->two_way.port || udp->source != bpf_htons(probe->two_way.port) ||
	    !is_same(&ip.source, &probe->two_way.reflector) || !is_same(&ip.destination, &probe->address))
		return pkt->deferred;
	pkt->argument = at + ip.header_length;
	return STEP_TWO_WAY_REPLY;
}
