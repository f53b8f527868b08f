/* SPDX-License-Identifier: BSD-3-Clause */
/* STAMP's two 64-bit timestamp formats: truncated PTPv2, which is TAI, and NTP, which is UTC. */
#pragma once

#include "lib/packet.h"

#define NANOSECONDS 1000000000ULL
#define NTP_EPOCH 2208988800ULL /* seconds from 1900 to 1970 */
#define ERROR_ESTIMATE_SYNCHRONIZED 0x8000
#define ERROR_ESTIMATE_PTP 0x4000

struct timestamp {
	__be32 seconds;
	__be32 fraction;
};

static __always_inline struct timestamp timestamp_of(__u64 tai, bool is_ntp)
{
	__u64 seconds = tai / NANOSECONDS, fraction = tai % NANOSECONDS;

	if (is_ntp) {
		seconds += NTP_EPOCH - settings.tai_offset;
		fraction = (fraction << 32) / NANOSECONDS;
	}
	return (struct timestamp){ bpf_htonl(seconds), bpf_htonl(fraction) };
}

/* Nanoseconds from `start` to `end`, also across a wrap of the seconds. */
static __always_inline __s64 elapsed(struct timestamp start, struct timestamp end, bool is_ntp)
{
	__s64 seconds = (__s32)(bpf_ntohl(end.seconds) - bpf_ntohl(start.seconds));
	__s64 fraction = (__s64)bpf_ntohl(end.fraction) - (__s64)bpf_ntohl(start.fraction);

	return seconds * NANOSECONDS + (is_ntp ? fraction * (__s64)NANOSECONDS >> 32 : fraction);
}

/* An error estimate says which format its timestamps have (RFC 8186). */
static __always_inline bool means_ntp(__be16 error_estimate)
{
	return !(error_estimate & bpf_htons(ERROR_ESTIMATE_PTP));
}

static __always_inline __be16 own_error_estimate(bool is_ntp)
{
	return bpf_htons(settings.error_estimate | (is_ntp ? 0 : ERROR_ESTIMATE_PTP));
}

/* What a two-way reflector answers (RFC 8972, figure 2). A probe has the first four fields. */
struct reflected {
	__be32 sequence;
	struct timestamp sent;
	__be16 error_estimate;
	__be16 ssid;
	struct timestamp received;
	__be32 sender_sequence;
	struct timestamp sender_sent;
	__be16 sender_error_estimate;
	__u16 zeros;
	__be32 sender_ttl; /* in the first octet */
};
