/* SPDX-License-Identifier: BSD-3-Clause */
/* Sending a packet down a policy: H.Encaps (RFC 8986, section 5), or a label stack. */
#pragma once

#include "lib/icmp.h"
#include "srv6/path_mtu.h"
#include "mpls/labels.h"
#include "protection/replication.h"
#include "lib/wire.h"

/* What is about to be encapsulated: an IP packet, or at a binding label, a stack with one. */
struct cargo {
	struct traffic traffic;
	__u32 length;
	__u32 hash;
	__u32 number; /* of a copy, or 0 */
	__u8 version; /* 0 for a stack */
	__u8 traffic_class;
	__u8 ttl; /* for the labels that are pushed */
};

static __always_inline enum step weigh_stack(hook_t *ctx, struct packet *pkt, struct cargo *cargo)
{
	__u32 payload = stack_end(ctx, pkt->network);
	struct entry top;
	struct ip ip;

	if (!payload || !read_entry(ctx, pkt->network, &top))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (top.ttl <= !(pkt->flags & HOP_TAKEN))
		return drop(ctx, pkt, REASON_HOP_LIMIT_EXCEEDED);
	*cargo = (struct cargo){ .length = payload_end(ctx, payload) - pkt->network,
				 .traffic_class = top.traffic_class << 5,
				 .ttl = top.ttl - !(pkt->flags & HOP_TAKEN) };
	cargo->traffic = (struct traffic){ 1, cargo->length };
	if (parse_ip(ctx, payload, payload_protocol(ctx, payload), &ip))
		cargo->hash = flow_hash(ctx, payload, &ip);
	return STEP_ENCAPSULATE;
}

static __always_inline enum step weigh_ip(hook_t *ctx, struct packet *pkt, __u32 offset,
					  const struct ip *ip, struct cargo *cargo)
{
	if (segment_size(ctx) && frame_length(ctx) > MAX_IP_LENGTH)
		return hand_over(ctx, pkt, STEP_ENCAPSULATE); /* to be cut up: it has no length */
	if (!is_whole(ctx, offset, ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (expires_here(pkt, ip))
		return expire(ctx, pkt);
	if (!trim_trailer(ctx, offset + ip->length) && !(pkt->flags & IN_SLOW_PATH))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	*cargo = (struct cargo){
		.traffic = on_the_wire(ctx, offset, as_payload(ip->version), ip->length),
		.length = ip->length,
		.hash = flow_hash(ctx, offset, ip),
		.version = ip->version,
		.traffic_class = ip->traffic_class,
		.ttl = ENTRY_TTL,
	};
	return STEP_ENCAPSULATE;
}

/* Describe the packet. Any step but STEP_ENCAPSULATE means that it cannot be sent. */
STEP weigh(hook_t *ctx, struct packet *pkt, struct cargo *cargo)
{
	struct ip ip;

	if (!pkt || !cargo)
		return STEP_DROP;
	if (pkt->protocol == MPLS)
		return weigh_stack(ctx, pkt, cargo);
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	return weigh_ip(ctx, pkt, pkt->network, &ip, cargo);
}

static __always_inline const struct encapsulation *choose_list(const struct packet *pkt,
							       const struct policy *policy, __u32 hash)
{
	for (int i = 0; i < MAX_LISTS_PER_PATH; i++)
		if (hash <= policy->choices[i].bound)
			return find_list(pkt->now, policy->choices[i].encapsulation);
	return NULL;
}

/* Write the ready-made IPv6 header and SRH, and what they leave to each packet. */
static __always_inline bool write_srv6(hook_t *ctx, const struct cargo *cargo,
				       const struct encapsulation *list, __u32 length, __u32 total)
{
	struct ipv6hdr *ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	struct srh *srh = header_at(ctx, ETH_HLEN + sizeof(*ip6), struct srh);
	__u32 flow_label = cargo->hash & 0xfffff ?: 1; /* 0 would mean "no label" (RFC 6437) */
	const __u64 *ready = (const __u64 *)list->headers;
	struct address *entry = (struct address *)(srh + 1);
	void *end = frame_end(ctx);

	if (!ip6 || !srh)
		return false;
	*(__u64 *)ip6 = ready[0];
	*(__be32 *)ip6 = bpf_htonl(6 << 28 | cargo->traffic_class << 20 | flow_label);
	ip6->payload_len = bpf_htons(total - sizeof(*ip6));
	*(struct address *)&ip6->saddr = *(struct address *)&ready[1];
	*(struct address *)&ip6->daddr = *(struct address *)&ready[3];
	if (length == sizeof(*ip6)) {
		ip6->nexthdr = as_payload(cargo->version);
		return true;
	}
	*(__u64 *)srh = ready[5];
	srh->next_header = as_payload(cargo->version);
	for (__u32 at = sizeof(*ip6) + sizeof(*srh); at < sizeof(list->headers); at += sizeof(*entry)) {
		if (at >= length || (void *)(entry + 1) > end)
			return at >= length;
		*entry++ = *(struct address *)&list->headers[at];
	}
	return true;
}

/* Likewise for labels. All get one TTL, so the PSID has that of the label before it. */
static __always_inline bool write_labels(hook_t *ctx, const struct cargo *cargo,
					 const struct encapsulation *list, __u32 length)
{
	__be32 class = bpf_htonl(cargo->traffic_class >> 5 << 9), rest = class | bpf_htonl(cargo->ttl);
	__be32 *word = frame_start(ctx) + ETH_HLEN;
	void *end = frame_end(ctx);

	for (__u32 at = 0; at < MAX_LABELS * ENTRY_LENGTH; at += ENTRY_LENGTH) {
		if (at >= length || (void *)(word + 1) > end)
			break;
		*word++ = *(__be32 *)&list->headers[at] | rest;
	}
	if (list->entropy_at && (word = header_at(ctx, ETH_HLEN + list->entropy_at, __be32)))
		*word = class | bpf_htonl((FIRST_UNRESERVED_LABEL + cargo->hash % 0xffff0) << 12); /* TTL 0 */
	if ((word = header_at(ctx, ETH_HLEN + length - ENTRY_LENGTH, __be32)) && cargo->version)
		*word |= bpf_htonl(ENTRY_BOTTOM);
	return word;
}

static __always_inline void charge(struct packet *pkt, const struct encapsulation *list,
				   const struct cargo *cargo)
{
	count_sent(pkt); /* of a policy around this one, whose first segment is our binding SID */
	pkt->list = list->counters;
	pkt->sent = cargo->traffic;
	pkt->sent.octets += list->length - list->counted_from;
}

/* Put the PSID of the present period into the headers that have just been written. */
__noinline int mark(hook_t *ctx, struct packet *pkt, const struct encapsulation *list)
{
	struct address *psid;
	__be32 *label;

	if (!pkt || !list)
		return 0;
	pkt->mark = mark_sent(&list->marking);
	if (!(pkt->mark.period & 1))
		return 0;
	if (pkt->flags & LABELLED) {
		if ((label = header_at(ctx, ETH_HLEN + list->counted_from - sizeof(*label), __be32)))
			*label = (*label & bpf_htonl(ENTRY_NOT_LABEL)) | *(__be32 *)list->alternate;
	} else if ((psid = header_at(ctx, ETH_HLEN + list->counted_from - sizeof(*psid), struct address))) {
		*psid = *(struct address *)list->alternate;
	}
	return 0;
}

/* Put the headers of `list` in front of the packet. */
STEP impose(hook_t *ctx, struct packet *pkt, const struct encapsulation *list,
	    const struct cargo *cargo)
{
	bool is_mpls;
	__u32 length;

	if (!pkt || !list || !cargo)
		return STEP_DROP;
	is_mpls = pkt->flags & LABELLED;
	length = list->length + number_length(cargo->number, is_mpls);
	pkt->via = (struct via){};
	if (!pkt->added)
		pkt->policy = pkt->argument;
	if (cargo->length + length > MAX_IP_LENGTH ||
	    !push_header(ctx, pkt, length, is_mpls ? MPLS : IPV6))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);
	if (!(is_mpls ? write_labels(ctx, cargo, list, list->length) :
			write_srv6(ctx, cargo, list, list->length, length + cargo->length)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	charge(pkt, list, cargo);
	if (cargo->number) {
		write_number(ctx, ETH_HLEN + list->length, cargo->number, is_mpls);
		pkt->sent.octets += is_mpls ? CONTROL_WORD_LENGTH : 0;
	}
	pkt->mtu = cargo->length + length > IPV6_MIN_MTU && list->path ? learned_mtu(&list->path) : 0;
	if (list->marking.periods)
		mark(ctx, pkt, list);
	if (cargo->version)
		take_hop(ctx, pkt, ETH_HLEN + length, cargo->version);
	/* A headend is no transit node for its own labels, but it may be for its own first SID. */
	pkt->flags = is_mpls ? pkt->flags | HOP_TAKEN | PSID_PROCESSED : pkt->flags & ~PSID_PROCESSED;
	return STEP_DISPATCH;
}

STEP encapsulate_replica(hook_t *ctx, struct packet *pkt)
{
	const struct encapsulation *list;
	struct cargo cargo = {};
	enum step next;

	if (!pkt || !(list = find_list(pkt->now, pkt->argument)))
		return drop(ctx, pkt, REASON_NO_ROUTE);
	next = weigh(ctx, pkt, &cargo);
	if ((cargo.number = pkt->number))
		pkt->flags |= NUMBERED;
	return next == STEP_ENCAPSULATE ? impose(ctx, pkt, list, &cargo) : next;
}

/* `ip` is the packet's header, if the caller has read that already. */
static __always_inline enum step send_down_policy(hook_t *ctx, struct packet *pkt, const struct ip *ip)
{
	const struct policy *policy = find_policy(pkt->now, pkt->argument);
	const struct encapsulation *list;
	struct cargo cargo = {};
	enum step next;

	/* A policy with no usable path leaves its traffic to the kernel's routes (RFC 9256, 8.2). */
	if (!policy)
		return pkt->flags & CLAIMED ? drop(ctx, pkt, REASON_NO_ROUTE) : unsteered(pkt);
	pkt->flags = policy->is_mpls ? pkt->flags | LABELLED : pkt->flags & ~LABELLED;
	next = ip ? weigh_ip(ctx, pkt, ETH_HLEN, ip, &cargo) : weigh(ctx, pkt, &cargo);
	if (next != STEP_ENCAPSULATE)
		return next;
	if (policy->is_protected)
		return replicate(ctx, pkt, policy);
	list = choose_list(pkt, policy, cargo.hash);
	return list ? impose(ctx, pkt, list, &cargo) : drop(ctx, pkt, REASON_NO_ROUTE);
}

STEP encapsulate(hook_t *ctx, struct packet *pkt)
{
	return pkt ? send_down_policy(ctx, pkt, NULL) : STEP_DROP;
}

/* Linux is about to replace the binding label at `offset` with the one list of this policy. */
__noinline int count_bound(hook_t *ctx, struct packet *pkt, __u32 policy_id, __u32 offset)
{
	const struct policy *policy = bpf_map_lookup_elem(&policies, &policy_id);
	const struct encapsulation *list = pkt && policy ? choose_list(pkt, policy, 0) : NULL;
	struct cargo cargo = {};

	if (!pkt || !list)
		return 0;
	cargo.traffic = (struct traffic){ 1, payload_end(ctx, stack_end(ctx, offset)) - offset -
						     ENTRY_LENGTH };
	charge(pkt, list, &cargo);
	count_sent(pkt);
	return 0;
}
