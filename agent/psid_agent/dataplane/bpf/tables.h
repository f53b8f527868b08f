/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The keys and values of every map. Python reads this file with cffi, so it holds plain
 * declarations only. The MAX_ limits come from model/limits.py, on the compiler's command line.
 */
#pragma once

#include <linux/types.h>

struct address {
	__be32 words[4]; /* IPv4 uses the first */
};

struct settings {
	__u32 slow_path;   /* ifindex of the veth that leads to the slow path */
	__u8 p_flag;       /* the flag's mask, or 0 while P-flag processing is off */
	__u8 intermediate; /* process PSIDs in transit too */
};

struct interface {
	__u8 mac[6];
	__u8 takes_xdp; /* its driver transmits frames redirected from XDP */
};

/* Key of the longest-match tables. The version counts towards the prefix length. */
struct prefix {
	__u32 length;
	__u32 ip_version;
	struct address address;
};

enum behavior {
	BEHAVIOR_END,
	BEHAVIOR_END_DT4,
	BEHAVIOR_END_DT6,
	BEHAVIOR_END_DT46,
};

struct local_sid {
	__u8 behavior;
};

/* What `steering` holds for this node's own addresses, in place of a policy's id. */
#define LOCAL_ADDRESS 0

/* A policy's active segment lists. A flow takes the first whose bound its hash is not above. */
struct policy {
	struct choice {
		__u32 bound;
		__u32 encapsulation;
	} choices[MAX_LISTS_PER_PATH];
};

/*
 * The ready-made headers of one segment list. An entry is never edited: a changed list gets a new
 * id, so that no packet can copy half of the old and half of the new.
 */
struct encapsulation {
	__u64 counters; /* key into list_counters */
	__u32 length;
	__u8 headers[40 + 8 + 16 * (MAX_SEGMENTS + 1)];
};

/* Counters outlive upgrades, so fields are only ever appended. */
struct counters {
	__u64 packets;
	__u64 octets;
	__u64 last_seen; /* CLOCK_MONOTONIC */
	__u64 since;     /* CLOCK_REALTIME; written by the agent */
};

/* Each is named as its leaf in the YANG module. The values are keys, so append only. */
enum reason {
	REASON_UNKNOWN_PSID,
	REASON_MALFORMED,
	REASON_HOP_LIMIT_EXCEEDED,
	REASON_SEGMENTS_LEFT,
	REASON_UNSUPPORTED_PAYLOAD,
	REASON_ADDRESSED_TO_PSID,
	REASON_NO_ROUTE,
	REASON_TOO_BIG,
	REASON_NO_RESOURCES,
};

#define REASON_SLOTS 32
