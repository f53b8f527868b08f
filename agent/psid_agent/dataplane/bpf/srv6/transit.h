/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The transit cache, in XDP. It keeps what the steps did to a packet that only went on to its next
 * segment, and does the same to the next packets with those headers: one lookup in place of four.
 */
#pragma once

#include "lib/next_hops.h"
#include "srv6/psid.h"

#define SRH_AT (ETH_HLEN + sizeof(struct ipv6hdr))

/* All that the steps look at, but for the lengths, the hop limit and the PSID. */
struct transit_key {
	struct address source, destination, next_entry;
	__u64 srh;
	__u32 ingress;
	__u32 flow;
};

struct transit {
	struct transit_key key;
	__u64 expires_at;
	struct address destination;
	struct macs macs;
	__u32 ifindex;
	__u8 own_mac[ETH_ALEN];
	__u16 mtu;
	__u8 segments_left;
};

CACHE(transits, struct transit, 12);

/* What parse_chain finds, if all there is to find is an SRH. */
static __always_inline struct chain lone_srh(const struct ip *ip, const struct srh *srh)
{
	return (struct chain){
		.srh = *srh,
		.srh_at = SRH_AT,
		.link_at = ETH_HLEN + offsetof(struct ipv6hdr, nexthdr),
		.payload_at = SRH_AT + extension_length(srh->length),
		.end = ETH_HLEN + ip->length,
		.payload = srh->next_header,
	};
}

static __always_inline bool transit_key(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
					const struct chain *chain, struct transit_key *key)
{
	const struct address *next = srh_entry(ctx, chain, (chain->srh.segments_left ?: 1) - 1);

	if (!next)
		return false;
	*key = (struct transit_key){
		.source = ip->source,
		.destination = ip->destination,
		.next_entry = address_at(next),
		.ingress = pkt->ingress,
		.flow = flow_of(ip),
	};
	__builtin_memcpy(&key->srh, &chain->srh, sizeof(key->srh));
	return true;
}

static __always_inline struct transit *transit_slot(const struct transit_key *key)
{
	__u64 rest = fold_address(&key->source) + key->srh + ((__u64)key->ingress << 32 | key->flow >> 20);

	return slot_in(transits, hash_address(&key->next_entry) +
		       hash_word(fold_address(&key->destination) + hash_word(rest)), key->flow);
}

/* `ip` and `chain` are as the packet came in. It is now ready to go to `hop`. */
static __always_inline void cache_transit(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
					  const struct chain *chain, const struct next_hop *hop)
{
	const struct interface *in = find_interface(pkt->now, pkt->ingress);
	const struct ipv6hdr *ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	const struct srh *srh = header_at(ctx, SRH_AT, struct srh);
	struct transit *transit;
	struct transit_key key;

	if (!in || !ip6 || !srh || !transit_key(ctx, pkt, ip, chain, &key) || !(transit = transit_slot(&key)))
		return;
	transit->key = key;
	transit->expires_at = hop->expires_at;
	transit->destination = address_at(&ip6->daddr);
	transit->segments_left = srh->segments_left;
	transit->macs = hop->macs;
	transit->ifindex = hop->ifindex;
	transit->mtu = hop->mtu;
	__builtin_memcpy(transit->own_mac, in->mac, ETH_ALEN);
}

static __always_inline bool is_known_transit(const struct transit_key *known, const struct transit_key *key)
{
	return known->flow == key->flow && known->ingress == key->ingress && known->srh == key->srh &&
	       is_same(&known->next_entry, &key->next_entry) &&
	       is_same(&known->destination, &key->destination) && is_same(&known->source, &key->source);
}

static __always_inline bool may_be_in_transit(hook_t *ctx)
{
	const __u8 *frame = bytes_at(ctx, 0, SRH_AT + sizeof(struct srh));

	return frame && *(__be16 *)&frame[sizeof(struct macs)] == IPV6 &&
	       ((struct ipv6hdr *)&frame[ETH_HLEN])->nexthdr == IPPROTO_ROUTING &&
	       (((struct srh *)&frame[SRH_AT])->segments_left || settings.shifts_csids);
}

/* Whether the packet was one that the cache knows, and is now on its way out. */
__noinline int repeat_transit(hook_t *ctx, struct packet *pkt)
{
	void *frame = bytes_at(ctx, 0, SRH_AT + sizeof(struct srh));
	const struct transit *transit;
	struct transit_key key;
	struct ipv6hdr *ip6;
	struct chain chain;
	struct srh *srh;
	struct ip ip;

	if (!frame || !pkt)
		return false;
	ip6 = frame + ETH_HLEN;
	srh = frame + SRH_AT;
	ip = read_ipv6(ip6);
	chain = lone_srh(&ip, srh);
	if (ip6->version != 6 || !is_in(&settings.sids, &ip.destination) || ip.hop_limit <= 1 ||
	    chain.payload_at > chain.end ||
	    chain.end != (__u64)(frame_end(ctx) - frame) || !transit_key(ctx, pkt, &ip, &chain, &key))
		return false;
	transit = transit_slot(&key);
	if (!transit || !is_known_transit(&transit->key, &key) || transit->expires_at <= pkt->now ||
	    ip.length > transit->mtu || !is_addressed_to(ctx, transit->own_mac))
		return false;

	*(struct macs *)frame = transit->macs;
	*(struct address *)&ip6->daddr = transit->destination;
	ip6->hop_limit--;
	srh->segments_left = transit->segments_left;
	redirect(pkt, transit->ifindex);
	if (processes_psid(&chain.srh, false))
		process_psid(ctx, pkt, &chain);
	return true;
}
