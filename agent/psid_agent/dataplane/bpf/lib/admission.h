/* SPDX-License-Identifier: BSD-3-Clause */
/* What Linux checks before it forwards a packet, for those that a policy takes away from it. */
#pragma once

#include "lib/destinations.h"
#include "lib/fib.h"
#include "lib/icmp.h"

#define MAX_OPTIONS 40
#define REVERSE_LOOKUPS 16 /* finds one of two equal-cost legs for all but 1 source in 65,536 */

#define BAD_OPTION 0x10000

/* Where the IPv4 option at `at` ends, or BAD_OPTION for a broken one. */
__noinline __u32 skip_ipv4_option(hook_t *ctx, __u32 at, __u32 end)
{
	__u8 *type = bytes_at(ctx, at, 1), *size = bytes_at(ctx, at + 1, 1);

	if (!type || *type == IPOPT_END)
		return end;
	if (*type == IPOPT_NOOP)
		return at + 1;
	return !size || *size < 2 || at + *size > end ? BAD_OPTION : at + *size;
}

/* Likewise for IPv6, where the type says whether an unknown option may be skipped (RFC 8200, 4.2). */
__noinline __u32 skip_ipv6_option(hook_t *ctx, __u32 at)
{
	__u8 *type = bytes_at(ctx, at, 1), *size = bytes_at(ctx, at + 1, 1);

	if (type && !*type)
		return at + 1;
	return !type || !size || *type >> 6 ? BAD_OPTION : at + 2 + *size;
}

__noinline __u32 word_at(hook_t *ctx, __u32 offset)
{
	__be32 *word = header_at(ctx, offset, __be32);

	return word ? *word : 0;
}

__noinline int has_ipv4_checksum(hook_t *ctx, __u32 offset, __u32 length)
{
	__be32 *words = bytes_at(ctx, offset, sizeof(struct iphdr));
	__u64 sum;

	if (!words)
		return false;
	sum = (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
	for (__u32 i = 5; i < 15 && 4 * i < length; i++)
		sum += word_at(ctx, offset + 4 * i);
	return !fold_checksum(sum);
}

/* STEP_ENCAPSULATE, unless an IPv4 option is broken (RFC 1812, 4.3.3.5) or a source route. */
STEP admit_options(hook_t *ctx, struct packet *pkt, __u32 header_length)
{
	__u32 at, end;

	if (!pkt)
		return STEP_DROP;
	at = pkt->network + sizeof(struct iphdr);
	end = pkt->network + header_length;
	for (int i = 0; i < MAX_OPTIONS && at < end; i++) {
		__u32 next = skip_ipv4_option(ctx, at, end);
		__u8 *type = bytes_at(ctx, at, 1);

		if (next == BAD_OPTION)
			return reject(ctx, pkt, REASON_MALFORMED, ERROR_BAD_FIELD, at - pkt->network);
		if (type && (*type == IPOPT_LSRR || *type == IPOPT_SSRR))
			return drop(ctx, pkt, REASON_MALFORMED);
		at = next;
	}
	return STEP_ENCAPSULATE;
}

/* Whether labels have just left a header that is Linux's to check, as it would on a link. */
static __always_inline bool needs_linux(hook_t *ctx, const struct packet *pkt, const struct ip *ip)
{
	if ((pkt->flags & (LABELLED | HOP_TAKEN | CLAIMED)) != (LABELLED | CLAIMED))
		return false;
	if (ip->version == 6)
		return ip->next_header == IPPROTO_HOPOPTS;
	return ip->header_length > sizeof(struct iphdr) ||
	       !has_ipv4_checksum(ctx, pkt->network, sizeof(struct iphdr));
}

/* Whether the Hop-by-Hop header at `offset` has an option for which Linux discards the packet. */
__noinline int has_fatal_option(hook_t *ctx, __u32 offset)
{
	__u8 *header = bytes_at(ctx, offset, 2);
	__u32 at = offset + 2, end;

	if (!header)
		return false;
	end = offset + extension_length(header[1]);
	for (int i = 0; i < MAX_OPTIONS && at < end; i++)
		at = skip_ipv6_option(ctx, at);
	return at > end;
}

/* rp_filter. A lookup shows one equal-cost leg, so a strict check varies what that depends on. */
__noinline int has_reverse_path(hook_t *ctx, const struct packet *pkt, __be32 source, __be32 destination)
{
	for (__u32 i = 0; pkt && i < REVERSE_LOOKUPS; i++) {
		struct bpf_fib_lookup route = {
			.family = AF_INET,
			.tot_len = sizeof(struct iphdr),
			.ifindex = pkt->ingress,
			.ipv4_src = destination ^ bpf_htonl(i),
			.ipv4_dst = source,
			.tbid = pkt->tenant,
		};
		long result = bpf_fib_lookup(ctx, &route, sizeof(route), pkt->tenant ? IN_TABLE : 0);

		if (!leads_out(result))
			return result == BPF_FIB_LKUP_RET_UNSUPP_LWT && !(pkt->port & PORT_STRICT_RPF);
		if (route.ifindex == pkt->ingress || !(pkt->port & PORT_STRICT_RPF))
			return true;
	}
	return false;
}

struct rule_walk {
	struct rule_key key;
	struct address source, destination;
	__u32 flow;
	__u16 source_port, destination_port;
	__u8 protocol;
};

static __always_inline bool is_under(const struct address *address, const struct address *prefix,
				     const struct address *mask)
{
	return (address->halves[0] & mask->halves[0]) == prefix->halves[0] &&
	       (address->halves[1] & mask->halves[1]) == prefix->halves[1];
}

static __always_inline bool is_among(__u16 port, const __u16 *range)
{
	return range[0] <= port && port <= range[1];
}

__noinline int take_rule(struct rule_walk *walk)
{
	const struct rule *rule = walk ? bpf_map_lookup_elem(&refusals, &walk->key) : NULL;
	bool matches;

	if (!rule)
		return false;
	matches = is_under(&walk->source, &rule->source, &rule->source_mask) &&
		  is_under(&walk->destination, &rule->destination, &rule->destination_mask) &&
		  (walk->flow & rule->flow_mask) == rule->flow &&
		  (!rule->protocol || rule->protocol == walk->protocol) &&
		  is_among(walk->source_port, rule->source_ports) &&
		  is_among(walk->destination_port, rule->destination_ports);
	walk->key.number = matches != rule->is_inverted ? rule->next : walk->key.number + 1;
	return true;
}

static long on_each_rule(__u64 index, void *walk)
{
	if (take_rule(walk))
		return 0;
	asm volatile(""); /* or clang computes the result, and the verifier cannot see that it is 0 or 1 */
	return 1;
}

/* The protocol and ports that Linux's rules see: behind any options, and no ports in a fragment. */
static __always_inline __u8 transport_of(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
					 const __be16 **ports)
{
	struct chain chain = { .payload_at = pkt->network + ip->header_length, .payload = ip->next_header };
	const __u8 *protocol;

	if (ip->version == 6 && is_extension(ip->next_header))
		parse_chain(ctx, pkt, &chain);
	*ports = NULL;
	if (chain.payload == IPPROTO_FRAGMENT) {
		protocol = bytes_at(ctx, ip->version == 6 ? chain.payload_at :
						   pkt->network + offsetof(struct iphdr, protocol), 1);
		return protocol ? *protocol : 0;
	}
	if (chain.payload == IPPROTO_TCP || chain.payload == IPPROTO_UDP || chain.payload == IPPROTO_SCTP)
		*ports = bytes_at(ctx, chain.payload_at, 4);
	return chain.payload;
}

/*
 * A policy goes ahead of Linux's routes, but not of a rule that refuses the packet. The FIB cannot
 * be asked: its answer is the same as for no route, which is usual for a steered prefix.
 */
__noinline int is_refused_by_rule(hook_t *ctx, const struct packet *pkt, const struct ip *ip)
{
	struct rule_walk walk = {};
	const __be16 *ports;

	if (!pkt || !ip)
		return false;
	walk.key = (struct rule_key){ pkt->ingress, ip->version, 0 };
	walk.source = ip->source;
	walk.destination = ip->destination;
	walk.flow = ip->traffic_class << 20 | bpf_ntohl(ip->flow_label);
	walk.protocol = transport_of(ctx, pkt, ip, &ports);
	if (ports) {
		walk.source_port = bpf_ntohs(ports[0]);
		walk.destination_port = bpf_ntohs(ports[1]);
	}
	bpf_loop(MAX_REFUSALS, on_each_rule, &walk, 0);
	return walk.key.number == RULE_REFUSES;
}

static __always_inline bool is_own_ipv4(const struct packet *pkt, struct address address)
{
	const __u32 *policy;

	if (!(settings.own_ipv4 >> bpf_ntohl(address.words[0]) % 64 & 1))
		return false;
	policy = pkt->port & PORT_IN_VRF ? tenant_match(pkt->tenant, 4, &address) :
					   longest_match(&steering, 4, &address);
	return policy && *policy == LOCAL_ADDRESS;
}

/* What Linux is sure to refuse goes to Linux, which also knows what error to send. */
static __always_inline enum step admit(hook_t *ctx, struct packet *pkt, const struct ip *ip)
{
	if (pkt->flags & ORIGINATED)
		return STEP_ENCAPSULATE;
	if (!(pkt->port & (ip->version == 6 ? PORT_FORWARDS_IPV6 : PORT_FORWARDS_IPV4)))
		return STEP_PASS;
	if (ip->version == 4 && !has_ipv4_checksum(ctx, pkt->network, ip->header_length))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (ip->version == 4 && is_own_ipv4(pkt, ip->source))
		return STEP_PASS;
	if (ip->version == 4 && pkt->port & (PORT_STRICT_RPF | PORT_LOOSE_RPF) &&
	    !has_reverse_path(ctx, pkt, ip->source.words[0], ip->destination.words[0]))
		return drop(ctx, pkt, REASON_REVERSE_PATH);
	if (unlikely(pkt->port & PORT_REFUSING_RULES)) {
		struct ip copy = *ip; /* so that the original can stay in registers */

		if (is_refused_by_rule(ctx, pkt, &copy))
			return STEP_PASS;
	}
	if (unlikely(ip->version == 4 && ip->header_length > sizeof(struct iphdr)))
		return admit_options(ctx, pkt, ip->header_length);
	return STEP_ENCAPSULATE;
}

/* What has been decapsulated into the table `via` belongs to its tenant, whose routes may steer it. */
static __always_inline enum step enter_table(struct packet *pkt, const struct ip *ip)
{
	const struct destination *to;
	__u8 port = pkt->port;
	__u16 flags;

	if (unlikely(pkt->flags & FROM_TABLE))
		forget_table(pkt);
	/* Ask as for a packet that has come in through the tenant's VRF. */
	flags = pkt->flags;
	pkt->flags = 0;
	pkt->tenant = pkt->via.id;
	pkt->port |= PORT_IN_VRF;
	to = find_destination(pkt, ip);
	pkt->flags = flags;
	pkt->port = port;
	if (!to || to->meaning != MEANS_POLICY || !is_routable(ip->version, &ip->source) ||
	    !bpf_map_lookup_elem(&policies, &to->policy))
		return STEP_TRANSMIT;
	pkt->argument = to->policy;
	pkt->ingress = pkt->via.id;
	pkt->via = (struct via){};
	pkt->flags |= FROM_TABLE;
	return STEP_ENCAPSULATE;
}

/* The same, for a packet whose header has not been read yet. */
STEP arrive_in_table(hook_t *ctx, struct packet *pkt)
{
	struct ip ip;

	return pkt && parse_ip(ctx, pkt->network, pkt->protocol, &ip) ? enter_table(pkt, &ip) : STEP_TRANSMIT;
}
