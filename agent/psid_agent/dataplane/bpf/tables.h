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
	__u32 slow_path;       /* ifindex of the veth that leads to the slow path */
	__u32 adjacency_table; /* the routing table that has a route for each adjacency */
	__u8 p_flag;           /* the flag's mask */
	__u8 p_flag_processing;
	__u8 intermediate;
	__u8 runs_mpls;
	__u8 mpls_intermediate;
};

struct interface {
	__u8 mac[6];
	__u8 takes_xdp; /* its driver transmits frames redirected from XDP */
	__u8 is_edge;
	__u8 is_tc; /* which program has the word, while the backend changes and both are attached */
	struct address icmp_source4;
	struct address icmp_source6;
};

enum via_kind {
	VIA_KIND_ROUTES,     /* as the kernel would route it */
	VIA_KIND_TABLE,      /* by the routing table `id` */
	VIA_KIND_NEIGHBOUR4, /* by the route to the made-up address `id` in the adjacency table */
	VIA_KIND_NEIGHBOUR6, /* likewise, to the address that starts with `id` */
};

/* How a packet finds its way out. */
struct via {
	__u32 id;
	__u8 kind;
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
	BEHAVIOR_END_X,
	BEHAVIOR_END_B6_ENCAPS,
};

enum flavor {
	FLAVOR_PSP = 1,
	FLAVOR_USD = 2,
	FLAVOR_NEXT_CSID = 4,
	FLAVOR_REPLACE_CSID = 8,
};

struct local_sid {
	struct via via;
	__u32 policy; /* of End.B6.Encaps */
	__u8 behavior;
	__u8 flavors;
	__u8 block_length;
	__u8 csid_length;
	__u8 is_prefix;   /* it matches on less than 128 bits */
	__u8 is_external; /* Linux runs it */
};

enum action {
	ACTION_POP,
	ACTION_SWAP,
	ACTION_BINDING,
	ACTION_LEARNED, /* another node's PSID: counted in transit, and never expected on top */
};

struct local_label {
	struct via via;
	__u32 argument; /* the outgoing label of a swap, or the policy of a binding */
	__u8 action;
};

/* What an edge interface does with a destination. */
enum guard {
	GUARD_NONE,
	GUARD_ALL,
	GUARD_TUNNELS, /* a block that hosts may share: let in only what no SID would act on */
};

struct sighting {
	struct address source;
	__u64 packets;
	__u64 last_seen; /* CLOCK_MONOTONIC */
};

/* What `steering` holds in place of a policy's id. */
#define LOCAL_ADDRESS 0
#define CONNECTED_SUBNET 1
#define FIRST_ID 2

/* A policy's active segment lists. A flow takes the first whose bound its hash is not above. */
struct policy {
	struct choice {
		__u32 bound;
		__u32 encapsulation;
	} choices[MAX_LISTS_PER_PATH];
	__u8 is_mpls;
};

/*
 * The ready-made headers of one segment list. An entry is never edited: a changed list gets a new
 * id, so that no packet can copy half of the old and half of the new.
 */
struct encapsulation {
	__u64 counters; /* key into list_counters */
	__u16 length;
	__u16 counted_from; /* where in `headers` the octets that a PSID counts begin */
	__u16 entropy_at;   /* of the entropy label, or 0 */
	__u16 unused;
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
	REASON_EDGE_INGRESS,
	REASON_EDGE_EGRESS,
	REASON_FRAGMENTED,
	REASON_UNKNOWN_LABEL,
	REASON_NO_NEIGHBOR,
};

#define REASON_SLOTS 32
