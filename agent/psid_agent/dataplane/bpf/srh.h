/* SPDX-License-Identifier: BSD-3-Clause */
/* The Segment Routing Header (RFC 8754), and the walk along the extension headers to it. */
#pragma once

#include "ip.h"

#define ROUTING_TYPE_SRH 4
#define MAX_EXTENSION_HEADERS 6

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
	__u32 payload_at;
	__u32 end;
	__u8 payload; /* the first header that is not options or routing */
};

static __always_inline __u32 extension_length(__u8 length_field)
{
	return 8 + 8 * length_field;
}

/* Whether the segment list fits in the header and Segments Left in the list (RFC 8986, 4.1). */
static __always_inline bool is_consistent(const struct srh *srh)
{
	return srh->last_entry + 1 <= srh->length / 2 && srh->segments_left <= srh->last_entry + 1;
}

/*
 * Walk the extension headers as far as they concern this node: up to an SRH that has segments
 * left, or else up to the payload. Fails if they are truncated or too many.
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
		.payload_at = pkt->network + sizeof(*ip6),
		.end = pkt->network + sizeof(*ip6) + bpf_ntohs(ip6->payload_len),
		.payload = ip6->nexthdr,
	};
	if (chain->end > frame_length(ctx))
		return false;

	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		__u8 kind = chain->payload;
		struct srh *header; /* every extension header starts like one */

		if (chain->srh.segments_left ||
		    (kind != IPPROTO_ROUTING && kind != IPPROTO_DSTOPTS && kind != IPPROTO_HOPOPTS))
			return chain->payload_at <= chain->end;
		header = header_at(ctx, chain->payload_at, struct srh);
		if (!header || (kind == IPPROTO_HOPOPTS && i > 0))
			return false;
		if (kind == IPPROTO_ROUTING) {
			if (header->routing_type == ROUTING_TYPE_SRH && !chain->srh_at) {
				chain->srh = *header;
				chain->srh_at = chain->payload_at;
			} else if (header->segments_left) {
				return false;
			}
		}
		chain->payload = header->next_header;
		chain->payload_at += extension_length(header->length);
	}
	return false;
}

static __always_inline struct address *srh_entry(hook_t *ctx, const struct chain *chain,
						 __u8 index)
{
	__u32 offset = chain->srh_at + sizeof(struct srh) + index * sizeof(struct address);

	return header_at(ctx, offset, struct address);
}

static __always_inline __u32 srh_end(const struct chain *chain)
{
	return chain->srh_at + extension_length(chain->srh.length);
}
