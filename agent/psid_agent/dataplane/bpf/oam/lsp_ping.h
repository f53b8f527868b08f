/* SPDX-License-Identifier: BSD-3-Clause */
/* Passes LSP ping's echo requests (RFC 8029) up to the agent, from wherever they come to a halt. */
#pragma once

#include <linux/udp.h>

#include "lib/icmp.h"
#include "oam/unknown_labels.h"

#define LSP_PING_PORT 3503

/* Every request has, and traffic hardly ever. */
static __always_inline bool has_last_hop(hook_t *ctx, __u32 offset)
{
	const __u8 *ip = bytes_at(ctx, offset, offsetof(struct iphdr, protocol));

	return ip && unlikely((*ip >> 4 == 6 ? ip[offsetof(struct ipv6hdr, hop_limit)] :
					       ip[offsetof(struct iphdr, ttl)]) == 1);
}

/* The offset of the UDP header, if the IP packet at `offset` is a request; or 0. */
__noinline __u32 find_lsp_ping(hook_t *ctx, __u32 offset)
{
	const struct udphdr *udp;
	const __u8 *options;
	struct ip ip;

	if (!parse_ip(ctx, offset, payload_protocol(ctx, offset), &ip))
		return 0;
	if (ip.version == 4 ? bpf_ntohl(ip.destination.words[0]) >> 24 != 127 : ip.destination.halves[0] != 0)
		return 0;
	offset += ip.header_length;
	if (ip.version == 6 && ip.next_header == IPPROTO_HOPOPTS && (options = bytes_at(ctx, offset, 2))) {
		ip.next_header = options[0]; /* past the Router Alert */
		offset += extension_length(options[1]);
	}
	udp = header_at(ctx, offset, struct udphdr);
	return ip.next_header == IPPROTO_UDP && udp && udp->dest == bpf_htons(LSP_PING_PORT) ? offset : 0;
}

static __always_inline bool is_lsp_ping(hook_t *ctx, __u32 offset)
{
	return has_last_hop(ctx, offset) && find_lsp_ping(ctx, offset);
}

/* As `drop`, for a packet that may be a request. This node is through with `popped` entries. */
static __always_inline enum step halt(struct packet *pkt, enum reason reason, __u32 popped)
{
	if (!pkt)
		return STEP_DROP;
	pkt->argument = reason;
	pkt->error = popped;
	return STEP_HALT;
}

STEP take_halted(hook_t *ctx, struct packet *pkt)
{
	__u32 top, payload, udp_at;
	const struct udphdr *udp;
	struct lsp_ping *request;
	struct entry entry = {};
	struct ip ip;
	__u64 length;

	if (!pkt)
		return STEP_DROP;
	payload = top = pkt->network + pkt->error * ENTRY_LENGTH;
	if (pkt->protocol == MPLS && read_entry(ctx, top, &entry))
		payload = stack_end(ctx, top);
	udp_at = find_lsp_ping(ctx, payload);
	if (!udp_at || pkt->argument == REASON_ECHO_REQUESTS)
		count_reason(ctx, pkt, pkt->argument);
	if (!udp_at && pkt->argument == REASON_UNKNOWN_LABEL)
		note_unknown_label(pkt, entry.label);
	pkt->network = payload;
	pkt->protocol = payload_protocol(ctx, payload);
	if (!udp_at || !may_answer_echo(ctx, pkt) || !parse_ip(ctx, payload, pkt->protocol, &ip) ||
	    !(udp = header_at(ctx, udp_at, struct udphdr)))
		return STEP_DROP;
	length = bpf_ntohs(udp->len);
	if (!(request = bpf_ringbuf_reserve(&lsp_pings, sizeof(*request), 0)))
		return STEP_DROP;
	length = bounded(length < sizeof(request->datagram) ? length : sizeof(request->datagram),
			 sizeof(request->datagram));
	request->source = ip.source;
	request->ip_version = ip.version;
	request->label = entry.label;
	request->depth = (payload - top) / ENTRY_LENGTH;
	request->reason = pkt->argument;
	request->length = length && !load_bytes(ctx, udp_at, request->datagram, length) ? length : 0;
	bpf_ringbuf_submit(request, 0);
	return STEP_DROP;
}
