/* SPDX-License-Identifier: BSD-3-Clause */
/* The Segment Routing Header (RFC 8754), and the walk along the extension headers to it. */
#pragma once

#include "lib/ip.h"

#define ROUTING_TYPE_SRH 4
#define MAX_EXTENSION_HEADERS 8
#define IPV6_FRAGMENT_BITS 0xfff9 /* the offset and the M flag */
#define MAX_BEFORE_SRH 256        /* bytes that are moved to pop one */

struct srh {
	__u8 next_header;
	__u8 length; /* in units of 8 octets, not counting the first 8 */
	__u8 routing_type;
	__u8 segments_left;
	__u8 last_entry;
	__u8 flags;
	__be16 tag;
};

/* Where the parts of an IPv6 packet lie, as offsets into the frame. */
struct chain {
	struct srh srh; /* a copy; all zero if there is none */
	__u32 srh_at;   /* 0 if there is none */
	__u32 link_at;  /* the Next Header field that names the SRH */
	__u32 fault_at; /* after a failure: the field to complain of, if it is one field's fault */
	__u32 payload_at;
	__u32 end;
	__u8 payload; /* the first header that is not options or routing */
};

/* An echo request of `psid ping` has a list's headers, and is none of its traffic. */
static __always_inline bool is_echo(const struct srh *srh)
{
	return unlikely(srh->next_header == IPPROTO_ICMPV6) && srh->tag == bpf_htons(ECHO_TAG);
}

static __always_inline bool is_echo_request(hook_t *ctx, const struct packet *pkt)
{
	const struct ipv6hdr *ip6 = bytes_at(ctx, pkt->network, sizeof(*ip6) + sizeof(struct srh));

	return ip6 && pkt->protocol == IPV6 && ip6->nexthdr == IPPROTO_ROUTING &&
	       is_echo((const struct srh *)(ip6 + 1));
}

static __always_inline bool is_extension(__u8 kind)
{
	return kind == IPPROTO_ROUTING || kind == IPPROTO_DSTOPTS || kind == IPPROTO_HOPOPTS ||
	       kind == IPPROTO_FRAGMENT;
}

static __always_inline __u32 extension_length(__u8 length_field)
{
	return 8 + 8 * length_field;
}

/* Whether the segment list fits in the header (RFC 8986, 4.1). */
static __always_inline bool is_consistent(const struct srh *srh)
{
	return srh->last_entry + 1 <= srh->length / 2;
}

/*
 * Walk the extension headers as far as they concern this node: up to an SRH that has segments
 * left, or else up to the payload or a fragment of it. Fails if they are truncated or too many.
 */
__noinline int parse_chain(hook_t *ctx, const struct packet *pkt, struct chain *chain)
{
	struct ipv6hdr *ip6;

	if (!pkt || !chain)
		return false;
	ip6 = header_at(ctx, pkt->network, struct ipv6hdr);
	if (!ip6)
		return false;
	*chain = (struct chain){
		.link_at = pkt->network + offsetof(struct ipv6hdr, nexthdr),
		.payload_at = pkt->network + sizeof(*ip6),
		.end = pkt->network + sizeof(*ip6) + bpf_ntohs(ip6->payload_len),
		.payload = ip6->nexthdr,
	};
	if (!frame_holds(ctx, chain->end))
		return false;

	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		__u8 kind = chain->payload;
		struct srh *header; /* every extension header starts like one */

		if (chain->srh.segments_left || !is_extension(kind))
			return chain->payload_at <= chain->end;
		header = header_at(ctx, chain->payload_at, struct srh);
		if (!header || (kind == IPPROTO_HOPOPTS && i > 0))
			return false;
		if (kind == IPPROTO_FRAGMENT &&
		    (header->routing_type << 8 | header->segments_left) & IPV6_FRAGMENT_BITS)
			return chain->payload_at <= chain->end;
		if (kind == IPPROTO_ROUTING) {
			if (header->routing_type == ROUTING_TYPE_SRH && !chain->srh_at) {
				chain->srh = *header;
				chain->srh_at = chain->payload_at;
			} else if (header->segments_left) {
				chain->fault_at =
					chain->payload_at + offsetof(struct srh, routing_type);
				return false;
			}
		}
		if (!chain->srh_at)
			chain->link_at = chain->payload_at;
		chain->payload = header->next_header;
		chain->payload_at += extension_length(kind == IPPROTO_FRAGMENT ? 0 : header->length);
	}
	return false;
}

static __always_inline __u32 entry_at(const struct chain *chain, __u8 index)
{
	return chain->srh_at + sizeof(struct srh) + index * sizeof(struct address);
}

static __always_inline struct address *srh_entry(hook_t *ctx, const struct chain *chain,
						 __u8 index)
{
	return header_at(ctx, entry_at(chain, index), struct address);
}

static __always_inline __u32 srh_end(const struct chain *chain)
{
	return chain->srh_at + extension_length(chain->srh.length);
}

/* Take the SRH out, by moving what stands before it over its end. Voids `chain`. */
__noinline int pop_srh(hook_t *ctx, struct packet *pkt, const struct chain *chain)
{
	struct ipv6hdr *ip6;
	__u32 length, before;
	__u8 *link;

	if (!pkt || !chain)
		return false;
	length = extension_length(chain->srh.length);
	before = chain->srh_at - pkt->network;
	if (before > MAX_BEFORE_SRH)
		return true; /* it stays, which costs the next node nothing but a look at it */
	ip6 = header_at(ctx, pkt->network, struct ipv6hdr);
	link = header_at(ctx, chain->link_at, __u8);
	if (!ip6 || !link)
		return false;
	*link = chain->srh.next_header;
	ip6->payload_len = bpf_htons(bpf_ntohs(ip6->payload_len) - length);
	for (__u32 moved = 8; moved <= MAX_BEFORE_SRH && moved <= before; moved += 8) {
		__u64 *from = header_at(ctx, chain->srh_at - moved, __u64);
		__u64 *to = header_at(ctx, chain->srh_at + length - moved, __u64);

		if (!from || !to)
			return false;
		*to = *from;
	}
	return pull_header(ctx, pkt, length, IPV6);
}
