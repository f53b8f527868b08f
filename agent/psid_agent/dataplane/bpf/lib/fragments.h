/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * What becomes of a packet that is too big (RFC 2473, section 7). Linux fragments only what it
 * routes itself, and it has no route into a policy, so the slow path does that.
 */
#pragma once

#include "lib/icmp.h"
#include "lib/wire.h"

#define IPV6_MIN_MTU 1280
#define IPV4_MIN_MTU 68
#define MAX_FRAGMENTS 128
#define MAX_FRAGMENTED 16384 /* above the slow path's MTU */

struct fragment_header {
	__u8 next_header;
	__u8 reserved;
	__be16 offset; /* in octets, with the M flag in the lowest bit */
	__be32 id;
};

static __always_inline enum step fragment_later(hook_t *ctx, struct packet *pkt, __u32 mtu,
						enum resume resume)
{
	pkt->mtu = mtu;
	pkt->error = resume | (pkt->flags & LABELLED ? RESUME_LABELLED : 0) |
		     (pkt->flags & FROM_TABLE ? RESUME_FROM_TABLE : 0);
	pkt->flags &= ~IN_SLOW_PATH; /* even from there: each fragment fits, so this ends */
	return hand_over(ctx, pkt, STEP_FRAGMENT);
}

/* The source is told of the packet that it sent, and of the room left beside our headers. */
STEP too_big(hook_t *ctx, struct packet *pkt, __u32 mtu)
{
	__u32 added, room;
	bool is_ours, is_srv6;
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	added = pkt->added;
	is_ours = added && pkt->inner != MPLS;
	is_srv6 = added && pkt->protocol == IPV6;
	if (pkt->protocol == MPLS) { /* only the IP packet beneath the labels has a source */
		added = payload_start(ctx, stack_end(ctx, pkt->network)) - pkt->network;
		pkt->inner = payload_protocol(ctx, pkt->network + added);
	}
	if (!parse_ip(ctx, pkt->network + added, added ? pkt->inner : pkt->protocol, &ip))
		return drop(ctx, pkt, REASON_TOO_BIG);
	room = mtu > added ? mtu - added : 0;
	if (is_srv6 && ip.version == 6 && room < IPV6_MIN_MTU) {
		if (longest_packet(ctx, pkt->network + added, &ip) <= IPV6_MIN_MTU)
			return fragment_later(ctx, pkt, mtu, RESUME_TRANSMIT);
		room = IPV6_MIN_MTU;
	}
	if (is_srv6 && pkt->flags & NUMBERED && ip.may_fragment) /* its fragments would share the number */
		return fragment_later(ctx, pkt, mtu, RESUME_TRANSMIT);
	if (added && !pull_header(ctx, pkt, added, pkt->inner))
		return drop(ctx, pkt, REASON_TOO_BIG);
	if (!ip.may_fragment || room < IPV4_MIN_MTU || (added && !is_ours))
		return reject(ctx, pkt, REASON_TOO_BIG, ERROR_TOO_BIG, room);

	if (expires_here(pkt, &ip))
		return expire(ctx, pkt);
	take_hop(ctx, pkt, pkt->network, 4);
	if (!added)
		return fragment_later(ctx, pkt, room, RESUME_TRANSMIT);
	/* Before the encapsulation, so that the egress has nothing to reassemble. */
	pkt->list = 0;
	pkt->via = (struct via){};
	pkt->argument = pkt->policy;
	return fragment_later(ctx, pkt, room, pkt->flags & REPLICA ? RESUME_REPLICA : RESUME_ENCAPSULATE);
}

#ifndef HOOK_XDP

/* A packet that is being cut up. */
struct original {
	struct handover handover; /* of each fragment */
	struct fragment_header fragment;
	__u32 kept;   /* the headers that each fragment repeats */
	__u32 length; /* of the rest */
	__u32 piece;
	__u8 bytes[2 * MAX_FRAGMENTED - 64]; /* so that the verifier can see that every piece fits */
};

ARRAY(originals, PERCPU_ARRAY, struct original, 1);

static __always_inline bool describe_ipv4(hook_t *ctx, const struct original *whole, __u32 at,
					  __u32 length)
{
	struct iphdr *ip4 = header_at(ctx, ETH_HLEN, struct iphdr);
	__u32 before;

	if (!ip4)
		return false;
	before = (__u16)~ip4->check + (__u16)~ip4->tot_len + (__u16)~ip4->frag_off; /* RFC 1624 */
	ip4->tot_len = bpf_htons(whole->kept + length);
	ip4->frag_off = bpf_htons((bpf_ntohs(whole->fragment.offset) + at / 8) |
				  (at + length < whole->length ? 0x2000 : 0));
	ip4->check = fold_checksum(before + ip4->tot_len + ip4->frag_off);
	return true;
}

static __always_inline bool describe_ipv6(hook_t *ctx, const struct original *whole, __u32 at,
					  __u32 length)
{
	struct ipv6hdr *ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	struct fragment_header header = whole->fragment;

	if (!ip6)
		return false;
	ip6->payload_len = bpf_htons(whole->kept - sizeof(*ip6) + sizeof(header) + length);
	header.offset = bpf_htons(at | (at + length < whole->length));
	return !store_bytes(ctx, ETH_HLEN + whole->kept, &header, sizeof(header));
}

/* Send the piece at `at` round the slow path again, whose XDP program cuts the frame to length. */
__noinline int send_fragment(hook_t *ctx, __u64 at, bool is_ipv6)
{
	struct original *whole = bpf_map_lookup_elem(&originals, &(__u32){ 0 });
	__u64 length;

	if (!whole)
		return false;
	length = bounded(whole->length - at < whole->piece ? whole->length - at : whole->piece, MAX_FRAGMENTED);
	if (at > MAX_FRAGMENTED - 64 || !length)
		return false;
	return !store_bytes(ctx, 0, &whole->handover, sizeof(whole->handover)) &&
	       (is_ipv6 ? describe_ipv6(ctx, whole, at, length) : describe_ipv4(ctx, whole, at, length)) &&
	       !store_bytes(ctx, ETH_HLEN + whole->kept + is_ipv6 * sizeof(whole->fragment),
			    whole->bytes + at, length) &&
	       !bpf_clone_redirect(ctx, settings.slow_path, 0);
}

/* Blank the IPv4 option at `at` if only the first fragment is to have it, and return where it ends. */
__noinline __u32 blank_option(hook_t *ctx, __u32 at, __u32 end)
{
	__u8 *option = bytes_at(ctx, at, 2), blanks[MAX_IPOPTLEN];
	__u64 length;

	if (!option || option[0] == IPOPT_END)
		return end;
	length = option[0] == IPOPT_NOOP ? 1 : option[1];
	barrier_var(length);
	if (length > sizeof(blanks))
		return end;
	barrier_var(length);
	if (!length || at + length > end)
		return end;
	__builtin_memset(blanks, IPOPT_NOOP, sizeof(blanks));
	if (!IPOPT_COPIED(option[0]))
		store_bytes(ctx, at, blanks, length);
	return at + length;
}

/* Leave the options that later fragments have too (RFC 791, section 3.1). */
__noinline int keep_copied_options(hook_t *ctx, __u32 end)
{
	__u32 at = ETH_HLEN + sizeof(struct iphdr);
	struct iphdr *ip4;

	for (int i = 0; i < MAX_IPOPTLEN && at < end; i++)
		at = blank_option(ctx, at, end);
	if ((ip4 = header_at(ctx, ETH_HLEN, struct iphdr))) {
		ip4->check = 0;
		ip4->check = fold_checksum(sum_between(ctx, ETH_HLEN, end));
	}
	return 0;
}

/* Find the headers that stay, and make the last of them name a Fragment header. */
static __always_inline bool prepare(hook_t *ctx, const struct ip *ip, struct original *whole)
{
	struct iphdr *ip4 = header_at(ctx, ETH_HLEN, struct iphdr);
	bool has_srh = ip->next_header == IPPROTO_ROUTING;
	__u8 *link;

	whole->kept = ip->header_length;
	if (ip->version == 4) {
		whole->fragment.offset = ip4 ? ip4->frag_off : 0;
		return true;
	}
	link = bytes_at(ctx, ETH_HLEN + (has_srh ? sizeof(struct ipv6hdr) : offsetof(struct ipv6hdr, nexthdr)), 2);
	if (!link)
		return false;
	whole->kept += has_srh ? extension_length(link[1]) : 0;
	whole->fragment = (struct fragment_header){ .next_header = *link };
	*link = IPPROTO_FRAGMENT;
	whole->fragment.id = bpf_get_prandom_u32();
	return true;
}

STEP fragment(hook_t *ctx, struct packet *pkt)
{
	struct original *whole = bpf_map_lookup_elem(&originals, &(__u32){ 0 });
	__u32 resume, overhead;
	enum step next;
	__u64 length;
	struct ip ip;

	if (!pkt || !whole || !parse_ip(ctx, ETH_HLEN, pkt->protocol, &ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	resume = pkt->error & ~(RESUME_LABELLED | RESUME_FROM_TABLE);
	next = resume == RESUME_TRANSMIT ? STEP_TRANSMIT : resume == RESUME_REPLICA ? STEP_REPLICA : STEP_ENCAPSULATE;
	pkt->flags |= CLAIMED | HOP_TAKEN | (ip.version == 6 ? IN_CORE : 0) |
		      (resume == RESUME_REPLICA ? REPLICA : 0) | (pkt->error & RESUME_LABELLED ? LABELLED : 0) |
		      (pkt->error & RESUME_FROM_TABLE ? FROM_TABLE : 0);
	if (ip.length <= pkt->mtu) /* the last segment of a GSO buffer */
		return next;
	if (!prepare(ctx, &ip, whole))
		return drop(ctx, pkt, REASON_MALFORMED);
	overhead = whole->kept + (ip.version == 6 ? sizeof(struct fragment_header) : 0);
	whole->handover = handover_of(pkt, next);
	whole->piece = pkt->mtu > overhead ? (pkt->mtu - overhead) & ~7 : 0;
	length = bounded(whole->length = ip.length - whole->kept, MAX_FRAGMENTED);
	if (!length || length > whole->piece * MAX_FRAGMENTS ||
	    load_bytes(ctx, ETH_HLEN + whole->kept, whole->bytes, length))
		return drop(ctx, pkt, REASON_TOO_BIG);
	for (__u32 i = 0; i < MAX_FRAGMENTS && i * whole->piece < whole->length; i++) {
		if (i == 1 && ip.version == 4)
			keep_copied_options(ctx, ETH_HLEN + whole->kept);
		if (!send_fragment(ctx, i * whole->piece, ip.version == 6))
			return drop(ctx, pkt, REASON_NO_RESOURCES);
	}
	return STEP_DROP;
}

#endif
