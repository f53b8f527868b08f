/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * Where a copy's number travels: in the first TLV of the SRH, or in a control word beneath the
 * labels (RFC 8964, section 4.2.1). Transit nodes read neither. The number 0 means "none".
 */
#pragma once

#include "mpls/labels.h"
#include "protection/elimination.h"
#include "srv6/srh.h"

#define TLV_NUMBER 124 /* for experiments, and not changed on the way (RFC 8754, section 8.2) */

struct number_tlv {
	__u8 type;
	__u8 length;
	__u16 reserved;
	__be32 number;
};

static __always_inline __u32 next_number(const struct policy *policy)
{
	__u64 *counter = policy->numbered ? bpf_map_lookup_elem(&numbers, &policy->numbered) : NULL;

	if (!counter)
		return 0;
	return (__sync_fetch_and_add(counter, 1) & NUMBER_MASK) ?: __sync_fetch_and_add(counter, 1) & NUMBER_MASK;
}

static __always_inline __u32 number_length(__u32 number, bool is_mpls)
{
	return !number ? 0 : is_mpls ? CONTROL_WORD_LENGTH : sizeof(struct number_tlv);
}

/* Write the number at `offset`, where a segment list's own headers end. */
RARE int write_number(hook_t *ctx, __u32 offset, __u32 number, bool is_mpls)
{
	struct srh *srh = header_at(ctx, ETH_HLEN + sizeof(struct ipv6hdr), struct srh);
	struct number_tlv *tlv = header_at(ctx, offset, struct number_tlv);

	if (tlv && is_mpls) {
		*(__be32 *)tlv = bpf_htonl(number);
	} else if (tlv && srh) {
		*tlv = (struct number_tlv){ TLV_NUMBER, sizeof(*tlv) - 2, 0, bpf_htonl(number) };
		srh->length += sizeof(*tlv) / 8;
	}
	return 0;
}

static __always_inline __u32 number_in_srh(hook_t *ctx, const struct chain *chain)
{
	__u32 at = entry_at(chain, chain->srh.last_entry) + sizeof(struct address);
	const struct number_tlv *tlv = header_at(ctx, at, struct number_tlv);

	if (!tlv || at + sizeof(*tlv) > srh_end(chain) || tlv->type != TLV_NUMBER ||
	    tlv->length != sizeof(*tlv) - 2)
		return 0;
	return bpf_ntohl(tlv->number) & NUMBER_MASK;
}
