/* SPDX-License-Identifier: BSD-3-Clause */
/* SRv6 Path Segments: draft-ietf-spring-srv6-path-segment-11. */
#pragma once

#include "counters.h"
#include "srh.h"

/* The one test for "this SRH carries a PSID". With processing off, the mask is 0. */
static __always_inline bool carries_psid(const struct settings *settings, const struct srh *srh)
{
	return srh->flags & settings->p_flag;
}

/* The pseudocode of section 4.1. */
static __always_inline bool processes_psid(const struct settings *settings, const struct srh *srh,
					   bool is_egress)
{
	return carries_psid(settings, srh) && (is_egress || settings->intermediate);
}

/* Section 6: the PSID must not be copied into the destination address. */
static __always_inline bool next_segment_is_psid(const struct settings *settings,
						 const struct srh *srh)
{
	return carries_psid(settings, srh) && srh->segments_left > srh->last_entry;
}

/* Count the packet under its PSID, the last entry; once, however many local SIDs it visits. */
static __always_inline void process_psid(hook_t *ctx, struct packet *pkt,
					 const struct chain *chain)
{
	const struct address *psid = srh_entry(ctx, chain, chain->srh.last_entry);
	struct counters *counters;

	if (!psid || pkt->flags & PSID_PROCESSED)
		return;
	pkt->flags |= PSID_PROCESSED;
	counters = bpf_map_lookup_elem(&srv6_psids, psid);
	if (counters)
		count(counters, (struct traffic){ 1, chain->end - srh_end(chain) });
	else
		count_reason(REASON_UNKNOWN_PSID);
}
