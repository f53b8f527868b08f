/* SPDX-License-Identifier: BSD-3-Clause */
/* Recognises this node's own loopback probes when they come back. */
#pragma once

#include "mpls/labels.h"
#include "stamp/loopback.h"
#include "stamp/sessions.h"
#include "srv6/srh.h"

/* The offset of the UDP header under whatever the way back has left on, and its destination. */
__noinline __u32 find_returned_udp(hook_t *ctx, const struct packet *pkt, struct address *address)
{
	__be16 protocol;
	struct ip ip;
	__u32 offset;

	if (!pkt || !address)
		return 0;
	offset = pkt->network;
	protocol = pkt->protocol;
	if (protocol == MPLS) {
		offset = stack_end(ctx, offset);
		protocol = payload_protocol(ctx, offset);
	} else if (parse_ip(ctx, offset, protocol, &ip) && ip.version == 6 &&
		   ip.next_header != IPPROTO_UDP) {
		struct chain chain = {};

		if (!parse_chain(ctx, pkt, &chain) || chain.srh.segments_left ||
		    (chain.payload != IPPROTO_IPV6 && chain.payload != IPPROTO_IPIP))
			return 0;
		offset = chain.payload_at;
		protocol = chain.payload == IPPROTO_IPV6 ? IPV6 : IPV4;
	}
	if (!parse_ip(ctx, offset, protocol, &ip) || ip.next_header != IPPROTO_UDP)
		return 0;
	*address = ip.destination;
	return offset + ip.header_length;
}

/* The SSID of the STAMP packet at `offset`, or 0. */
static __always_inline __u32 ssid_at(hook_t *ctx, __u32 offset, bool is_authenticated)
{
	__u32 field = is_authenticated ? AUTHENTICATED_SSID_AT : offsetof(struct unauthenticated, ssid);
	__be16 *ssid = header_at(ctx, offset + field, __be16);

	return ssid ? bpf_ntohs(*ssid) : 0;
}

STEP take_reply(hook_t *ctx, struct packet *pkt)
{
	struct address address = {};
	const struct path_check *check;
	const struct interface *in;
	const struct probe *probe;
	bool is_authenticated;
	__u32 udp_at, ssid;
	struct reply reply;
	struct udphdr *udp;

	if (!pkt)
		return STEP_DROP;
	udp_at = find_returned_udp(ctx, pkt, &address);
	udp = header_at(ctx, udp_at, struct udphdr);
	if (!udp_at || !udp || udp->dest != bpf_htons(STAMP_PORT))
		return unsteered(pkt);
	is_authenticated = udp->source == bpf_htons(AUTHENTICATED_PORT);
	ssid = ssid_at(ctx, udp_at + sizeof(*udp), is_authenticated);
	probe = settings.has_probes ? bpf_map_lookup_elem(&probes, &ssid) : NULL;
	check = path_check_at(ctx, probe_check_at(ctx, udp_at));
	if (!probe || probe->two_way.port || !is_same(&probe->address, &address)) {
		if (check && check->is_bare && (pkt->flags & CLAIMED || pkt->protocol == MPLS))
			judge_probe(ctx, pkt, udp_at);
		return unsteered(pkt);
	}
	reply = (struct reply){ .ssid = ssid, .finding = check ? check->verdict : 0 };
	if (load_bytes(ctx, udp_at + sizeof(*udp), reply.payload,
		       is_authenticated ? AUTHENTICATED_LENGTH : UNAUTHENTICATED_LENGTH))
		return unsteered(pkt);

	in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	if (in && in->is_edge)
		return drop(ctx, pkt, REASON_EDGE_INGRESS);
	reply.arrival = bpf_ktime_get_tai_ns();
	reply.is_forged = is_authenticated != probe->is_authenticated;
	if (is_authenticated && !reply.is_forged)
		bpf_ringbuf_output(&unverified, &reply, sizeof(reply), 0);
	else
		account_reply(&reply);
	return STEP_DROP;
}
