/* SPDX-License-Identifier: BSD-3-Clause */
/* SRv6 Path Segments: draft-ietf-spring-srv6-path-segment-11. */
#pragma once

#include "lib/counters.h"
#include "protection/memberships.h"
#include "lib/wire.h"

/* The one test for "this SRH carries a PSID". */
static __always_inline bool carries_psid(const struct srh *srh)
{
	return srh->flags & settings.p_flag;
}

/* With P-flag processing off, the flag means nothing to an endpoint. */
static __always_inline bool heeds_psid(const struct srh *srh)
{
	return settings.p_flag_processing && carries_psid(srh);
}

/* The pseudocode of section 4.1. */
static __always_inline bool processes_psid(const struct srh *srh,
					   bool is_egress)
{
	return heeds_psid(srh) && (is_egress || settings.intermediate);
}

/* How many entries are segments. The PSID is none: it must never become the destination. */
static __always_inline __u32 segment_entries(const struct srh *srh)
{
	return srh->last_entry + 1 - heeds_psid(srh);
}

static __always_inline bool is_psid(const struct address *address)
{
	struct address key = *address; /* so that the struct around it can stay in registers */

	return is_in(&settings.psids, &key) && bpf_map_lookup_elem(&srv6_psids, &key);
}

RARE int note_unknown(hook_t *ctx, const struct packet *pkt, __u32 psid_at)
{
	const struct address *psid = header_at(ctx, psid_at, struct address);
	struct unknown_psid *seen;
	struct ipv6hdr *ip6;

	if (!pkt || !psid || !(ip6 = header_at(ctx, pkt->network, struct ipv6hdr)))
		return 0;
	count_reason(ctx, pkt, REASON_UNKNOWN_PSID);
	if ((seen = count_unknown(pkt, &unknown_psids, psid, segment_count(ctx))))
		seen->source = *(struct address *)&ip6->saddr;
	return 0;
}

static __always_inline struct traffic after_srh(hook_t *ctx, const struct chain *chain)
{
	return on_the_wire(ctx, srh_end(chain), chain->srh.next_header, chain->end - srh_end(chain));
}

/* Count the packet under its PSID, the last entry; once, however many local SIDs it visits. */
static __always_inline void process_psid(hook_t *ctx, struct packet *pkt,
					 const struct chain *chain)
{
	const struct address *psid = srh_entry(ctx, chain, chain->srh.last_entry);
	struct counters *counters;

	if (!psid || pkt->flags & PSID_PROCESSED || is_echo(&chain->srh))
		return;
	pkt->flags |= PSID_PROCESSED;
	counters = bpf_map_lookup_elem(&srv6_psids, psid);
	if (counters) {
		struct traffic traffic = after_srh(ctx, chain);

		count(pkt, counters, traffic);
		if (settings.has_marking)
			count_marked(&(struct psid_key){ .psid = *psid }, traffic.packets, traffic.octets);
	} else {
		note_unknown(ctx, pkt, entry_at(chain, chain->srh.last_entry));
	}
}

/* At the egress: whether a protection group takes this packet from another path. */
static __always_inline bool is_spare(hook_t *ctx, const struct packet *pkt, const struct chain *chain)
{
	const struct address *psid;

	if (!settings.has_groups || !heeds_psid(&chain->srh))
		return false;
	psid = srh_entry(ctx, chain, chain->srh.last_entry);
	return psid && ask_group(pkt, &(struct psid_key){ .psid = *psid }, segment_count(ctx),
				 number_in_srh(ctx, chain)) == SPARE;
}
