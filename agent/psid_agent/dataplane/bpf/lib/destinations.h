/* SPDX-License-Identifier: BSD-3-Clause */
/* What an address is to this node: a SID, a PSID, in a steered prefix, or none of them. */
#pragma once

#include "lib/ip.h"
#include "srv6/psid.h"

enum meaning {
	MEANS_NOTHING,
	MEANS_POLICY,
	MEANS_SID,
	MEANS_PSID,
	MEANS_LOCAL_ADDRESS,
	MEANS_LOCATOR, /* and none of its SIDs */
};

struct destination {
	struct address address;
	__u64 scope; /* all else that the answer depends on */
	__u64 expires_at;
	struct local_sid sid;
	__u32 policy;
	__u8 meaning;
};

CACHE(destinations, struct destination, 12);

static __always_inline __u64 scope_of(const struct packet *pkt, __u8 version)
{
	if (pkt->flags & CLAIMED)
		return version << 8 | CLAIMED;
	return (__u64)pkt->tenant << 32 | (pkt->port & PORT_IN_VRF) << 16 | version << 8 |
	       (pkt->flags & ORIGINATED);
}

static __always_inline struct destination *destination_slot(__u64 scope, const struct address *address)
{
	return slot_in(destinations, hash_address(address) + hash_word(scope), 0);
}

static __always_inline bool answers(const struct destination *known, const struct packet *pkt,
				    __u64 scope, const struct address *address)
{
	return is_same(&known->address, address) && known->scope == scope && known->expires_at > pkt->now;
}

/* A tenant's packet is steered by that tenant's routes alone, and reaches no SID. */
static __always_inline enum meaning meaning_to_tenant(const struct packet *pkt, __u8 version,
						      struct destination *to)
{
	const __u32 *policy = tenant_match(pkt->tenant, version, &to->address);

	if (!policy || *policy < FIRST_ID ||
	    (!(pkt->port & PORT_IN_VRF) && !(pkt->flags & ORIGINATED) &&
	     is_local_address(version, &to->address)))
		return MEANS_NOTHING;
	to->policy = *policy;
	return MEANS_POLICY;
}

static __always_inline enum meaning meaning_of(const struct packet *pkt, __u8 version,
					       struct destination *to)
{
	enum meaning otherwise = MEANS_NOTHING;
	const __u32 *policy;

	if (pkt->tenant && !(pkt->flags & CLAIMED))
		return meaning_to_tenant(pkt, version, to);
	if (version == 6) {
		const struct local_sid *sid =
			is_in(&settings.sids, &to->address) ? longest_match(&local_sids, 6, &to->address) : NULL;

		if ((!sid || sid->is_prefix) && is_psid(&to->address))
			return MEANS_PSID;
		if (sid && sid->behavior == BEHAVIOR_UNASSIGNED) {
			otherwise = MEANS_LOCATOR;
		} else if (sid) {
			to->sid = *sid;
			return MEANS_SID;
		}
	}
	policy = pkt->flags & CLAIMED ? NULL : longest_match(&steering, version, &to->address);
	if (!policy || *policy == CONNECTED_SUBNET)
		return policy ? MEANS_NOTHING : otherwise;
	to->policy = *policy;
	return *policy == LOCAL_ADDRESS ? MEANS_LOCAL_ADDRESS : MEANS_POLICY;
}

/* Ask the tables about the address that `to` has been given. */
__noinline int classify(const struct packet *pkt, __u32 version, struct destination *to)
{
	if (!pkt || !to)
		return 0;
	to->meaning = is_routable(version, &to->address) ? meaning_of(pkt, version, to) : MEANS_NOTHING;
	to->expires_at = expiry(pkt->now);
	return 0;
}

/* Whether the destination can be a SID or a PSID. */
static __always_inline bool may_be_ours(const struct ip *ip)
{
	return ip->version == 6 &&
	       (is_in(&settings.psids, &ip->destination) || is_in(&settings.sids, &ip->destination));
}

/* Whether the destination can be in a steered prefix, or the node's own. */
static __always_inline bool may_be_steered(const struct ip *ip)
{
	const struct prefix_filter *filter = &settings.steered;
	__u32 in_use = ip->version == 6 ? filter->ipv6_octets : filter->ipv4_octets;
	__u64 start = bpf_be64_to_cpu(ip->destination.halves[0]);

#pragma unroll
	for (int octets = 1; octets <= (ip->version == 6 ? 8 : 4); octets++) {
		__u64 bit = hash_word(start >> (64 - 8 * octets)) >> (64 - FILTER_BITS);

		if (in_use & 1 << octets && filter->bits[bit / 8] >> bit % 8 & 1)
			return true;
	}
	return in_use & 1;
}

/* The answer lasts until the next call. */
static __always_inline const struct destination *find_destination(const struct packet *pkt,
								  const struct ip *ip)
{
	__u64 scope = scope_of(pkt, ip->version);
	struct destination *to = destination_slot(scope, &ip->destination);

	if (to && unlikely(!answers(to, pkt, scope, &ip->destination))) {
		to->address = ip->destination;
		to->scope = scope;
		classify(pkt, ip->version, to);
	}
	return to;
}
