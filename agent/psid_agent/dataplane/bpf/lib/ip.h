/* SPDX-License-Identifier: BSD-3-Clause */
/* IPv4 and IPv6 headers, read into one shape so that the steps need not tell them apart. */
#pragma once

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "lib/packet.h"

#define MAX_IP_LENGTH 0xffff
#define IPV4_FRAGMENT_BITS bpf_htons(0x3fff)
#define IPV4_DONT_FRAGMENT bpf_htons(0x4000)
#define IPV6_FLOW_LABEL bpf_htonl(0x000fffff)

enum ecn { ECN_NOT_ECT, ECN_ECT1, ECN_ECT0, ECN_CE };

struct ip {
	struct address source;
	struct address destination;
	__be32 flow_label;
	__u32 length; /* of the whole packet, as the header states it */
	__u8 version;
	__u8 header_length;
	__u8 next_header; /* IPPROTO_FRAGMENT for an IPv4 fragment too */
	__u8 traffic_class;
	__u8 hop_limit;
	bool may_fragment;
};

/* Copied as a struct, it would be read in four pieces. */
static __always_inline struct address address_at(const void *at)
{
	return (struct address){ .halves = { ((const __u64 *)at)[0], ((const __u64 *)at)[1] } };
}

static __always_inline struct ip read_ipv6(const struct ipv6hdr *ip6)
{
	__be32 first_word = *(const __be32 *)ip6;

	return (struct ip){
		.source = address_at(&ip6->saddr),
		.destination = address_at(&ip6->daddr),
		.flow_label = first_word & IPV6_FLOW_LABEL,
		.length = sizeof(*ip6) + bpf_ntohs(ip6->payload_len),
		.version = 6,
		.header_length = sizeof(*ip6),
		.next_header = ip6->nexthdr,
		.traffic_class = bpf_ntohl(first_word) >> 20,
		.hop_limit = ip6->hop_limit,
	};
}

/* Read the header of `protocol` at `offset`. Fails if it is not there. */
static __always_inline bool parse_ip(hook_t *ctx, __u32 offset, __be16 protocol, struct ip *ip)
{
	if (protocol == IPV6) {
		struct ipv6hdr *ip6 = header_at(ctx, offset, struct ipv6hdr);

		if (!ip6 || ip6->version != 6)
			return false;
		*ip = read_ipv6(ip6);
		return true;
	}
	if (protocol == IPV4) {
		struct iphdr *ip4 = header_at(ctx, offset, struct iphdr);

		if (!ip4 || ip4->version != 4 || ip4->ihl < 5)
			return false;
		*ip = (struct ip){
			.source.words = { ip4->saddr },
			.destination.words = { ip4->daddr },
			.length = bpf_ntohs(ip4->tot_len),
			.version = 4,
			.header_length = ip4->ihl * 4,
			.next_header = ip4->frag_off & IPV4_FRAGMENT_BITS ? IPPROTO_FRAGMENT :
									    ip4->protocol,
			.traffic_class = ip4->tos,
			.hop_limit = ip4->ttl,
			.may_fragment = !(ip4->frag_off & IPV4_DONT_FRAGMENT),
		};
		return true;
	}
	return false;
}

/* What a header calls the IP packet that follows it. */
static __always_inline __u8 as_payload(__u8 version)
{
	return version == 6 ? IPPROTO_IPV6 : IPPROTO_IPIP;
}

static __always_inline __u16 fold_checksum(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* Whether the frame holds all of the packet that starts at `offset`. */
static __always_inline bool is_whole(hook_t *ctx, __u32 offset, const struct ip *ip)
{
	return ip->length >= ip->header_length && frame_holds(ctx, offset + ip->length);
}

/* Whether a router may forward unicast packets to or from `address`. */
static __always_inline bool is_routable(__u8 version, const struct address *address)
{
	__u32 top = bpf_ntohl(address->words[0]);

	if (version == 6)
		return top && top >> 24 != 0xff && top >> 22 != 0xfe80 >> 6;
	return top >> 24 != 0 && top >> 24 != 127 && top >> 24 < 224 && top >> 16 != 0xa9fe;
}

/* No IPv6 packet on a link is from a group or from the loopback address (RFC 4291, 2.5.3 and 2.7). */
static __always_inline bool has_impossible_source(hook_t *ctx, __u32 offset)
{
	const struct address *source = header_at(ctx, offset + offsetof(struct ipv6hdr, saddr), struct address);

	return !source || bpf_ntohl(source->words[0]) >> 24 == 0xff ||
	       (!source->halves[0] && source->halves[1] == bpf_cpu_to_be64(1));
}

static __always_inline bool is_local_address(__u8 version, const struct address *address)
{
	const __u32 *policy = longest_match(&steering, version, address);

	return policy && *policy == LOCAL_ADDRESS;
}

/* Going by its ports, which spares the usual STAMP packet the lookups that would fail to forward it. */
static __always_inline bool looks_two_way(hook_t *ctx, __u32 offset, const struct ip *ip)
{
	const __be16 *ports;

	if (ip->next_header != IPPROTO_UDP || !settings.has_two_way)
		return false;
	ports = bytes_at(ctx, offset + ip->header_length, 2 * sizeof(*ports));
	return ports && (ports[0] == bpf_htons(STAMP_PORT) || ports[1] == bpf_htons(settings.reflector_port));
}

/* Two-way STAMP gets a look at what Linux is about to get, by `step`, as the node's own. */
static __always_inline enum step deliver_locally(struct packet *pkt, const struct ip *ip, enum step step)
{
	if (!settings.has_two_way || ip->next_header != IPPROTO_UDP)
		return step;
	pkt->deferred = step;
	return STEP_TWO_WAY;
}

/* Whether forwarding would take the hop limit to zero. */
static __always_inline bool expires_here(const struct packet *pkt, const struct ip *ip)
{
	return !(pkt->flags & HOP_TAKEN) && ip->hop_limit <= 1;
}

/* Decrement the hop limit of the header at `offset`, unless this node already has. */
static __always_inline void take_hop(hook_t *ctx, struct packet *pkt, __u32 offset, __u8 version)
{
	if (pkt->flags & HOP_TAKEN)
		return;
	pkt->flags |= HOP_TAKEN;
	if (version == 6) {
		struct ipv6hdr *ip6 = header_at(ctx, offset, struct ipv6hdr);

		if (ip6)
			ip6->hop_limit--;
	} else {
		struct iphdr *ip4 = header_at(ctx, offset, struct iphdr);

		if (ip4) {
			__u32 sum = ip4->check + bpf_htons(0x0100); /* RFC 1624 */

			ip4->check = sum + (sum >= 0xffff);
			ip4->ttl--;
		}
	}
}

static __always_inline bool has_ports(const struct ip *ip)
{
	return ip->next_header == IPPROTO_TCP || ip->next_header == IPPROTO_UDP ||
	       ip->next_header == IPPROTO_SCTP;
}

/* Give the header at `offset` another ECN field. */
static __always_inline void set_ecn(hook_t *ctx, __u32 offset, __u8 version, __u8 ecn)
{
	struct iphdr *ip4 = header_at(ctx, offset, struct iphdr);
	__be16 *first = (__be16 *)ip4;
	__u32 sum;

	if (!ip4)
		return;
	if (version == 6) {
		*first = (*first & ~bpf_htons(ECN_CE << 4)) | bpf_htons(ecn << 4);
		return;
	}
	sum = (__u16)~ip4->check + (__u16)~*first; /* RFC 1624 */
	*first = (*first & ~bpf_htons(ECN_CE)) | bpf_htons(ecn);
	ip4->check = fold_checksum(sum + *first);
}

static __always_inline __u32 mix(__u32 hash, __u32 word)
{
	hash = (hash ^ word) * 0x9e3779b1;
	return hash ^ hash >> 15;
}

/* A hash that all packets of one flow share. Fragments have no ports, and go without. */
static __always_inline __u32 flow_hash(hook_t *ctx, __u32 offset, const struct ip *ip)
{
	__u32 hash = ip->next_header, flow = ip->flow_label;

	if (has_ports(ip)) {
		__u32 *ports = header_at(ctx, offset + ip->header_length, __u32);

		if (ports)
			flow = *ports;
	}
#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = mix(mix(hash, ip->source.words[i]), ip->destination.words[i]);
	return mix(mix(hash, flow), 0);
}
