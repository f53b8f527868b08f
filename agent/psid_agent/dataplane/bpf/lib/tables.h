/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The keys and values of the maps. Python reads this file with cffi, so it holds plain
 * declarations only. The MAX_ limits come from model/limits.py, on the compiler's command line.
 */
#pragma once

#include <linux/types.h>

struct address {
	union {
		__be32 words[4]; /* IPv4 uses the first */
		__u64 halves[2]; /* so that it is copied in two moves, not four */
	};
};

/* The longest prefix around a set of addresses, which spares most others a lookup. */
struct block {
	struct address address, mask;
};

#define FILTER_BITS 14

/*
 * A Bloom filter, which spares most addresses that no prefix covers a longest-prefix match. It has
 * each prefix cut down to whole octets, eight at most. A prefix that stays keeps its bits, so the
 * filter may be read while it is rewritten.
 */
struct prefix_filter {
	__u16 ipv4_octets, ipv6_octets; /* bit n: some prefix has been cut down to n */
	__u8 bits[1 << (FILTER_BITS - 3)];
};

struct settings {
	struct block sids, psids;
	struct address source; /* of the outer IPv6 header */
	__u64 own_ipv4;        /* bit n: an address of the node's is n modulo 64 */
	__u32 slow_path;       /* ifindex of the veth that leads to the slow path */
	__u32 slow_path_hook;  /* and of its far end */
	__u32 adjacency_table; /* the routing table that has a route for each adjacency */
	__u32 netns;           /* its inode, since tracepoints fire for every namespace */
	__u32 flow_salt;
	__u16 tai_offset;      /* seconds that TAI is ahead of UTC */
	__u16 error_estimate;  /* of this node's clock (RFC 4656, 4.1.2) */
	__u16 cache_ticks;     /* how long a cache keeps an answer */
	__u16 reflector_port;  /* of two-way STAMP, or 0 */
	__u8 reflector_is_stateful;
	__u8 reflector_has_key;
	__u8 has_probes;
	__u8 has_two_way;      /* UDP for this node may be a probe for the reflector, or a reply */
	__u8 has_label_rules;  /* some routing rule selects by flow label */
	__u8 has_marking;      /* `memberships` is worth a look for this, */
	__u8 has_groups;       /* and for this */
	__u8 p_flag;           /* the flag's mask */
	__u8 p_flag_processing;
	__u8 intermediate;
	__u8 shifts_csids; /* some SID has NEXT-CSID */
	__u8 runs_mpls;
	__u8 mpls_intermediate;
	__u8 switches_labels; /* the programs do, and not Linux */
	struct prefix_filter steered; /* what `steering` has, but for the connected subnets */
};

/* How Linux treats what comes in on an interface. */
enum port {
	PORT_FORWARDS_IPV4 = 1,
	PORT_FORWARDS_IPV6 = 2,
	PORT_STRICT_RPF = 4,
	PORT_LOOSE_RPF = 8,
	PORT_REFUSING_RULES = 16, /* `refusals` has entries for it */
	PORT_IN_VRF = 32,
	PORT_EDGE = 64,
};

struct icmp_sources {
	struct address ipv4, ipv6;
};

struct interface {
	__u8 mac[6];
	__u8 takes_xdp;       /* frames redirected from XDP may go straight to its driver */
	__u8 takes_xdp_frags; /* even those in several pieces */
	__u8 is_edge;
	__u8 is_down;
	__u8 is_tc; /* which program has the word, while the hook changes and both are attached */
	__u8 port;
	__u32 tenant; /* its routing table, or 0 */
	struct icmp_sources icmp;
};

/* A routing table that packets are decapsulated into. */
struct table {
	__u32 vrf; /* ifindex, or 0 */
	__u8 mac[6];
	__u8 is_tenant;
	struct icmp_sources icmp;
};

/* The routing rules that may refuse the packets of one interface, numbered from 0. */
struct rule_key {
	__u32 ifindex;
	__u32 ip_version;
	__u32 number;
};

struct rule {
	struct address source, source_mask, destination, destination_mask;
	__u32 flow, flow_mask; /* the traffic class, and below it the flow label */
	__u16 source_ports[2], destination_ports[2]; /* the first and the last */
	__u32 next; /* the number to go on with after a match, or RULE_REFUSES */
	__u8 protocol;
	__u8 is_inverted;
};

#define RULE_REFUSES 0xffffffff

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

#define NEIGHBOUR_SLOTS 4096

/* Key of the longest-match tables. The version counts towards the prefix length. */
struct prefix {
	__u32 length;
	__u32 ip_version;
	struct address address;
};

struct tenant_prefix {
	__u32 length;
	__u32 tenant;
	__u64 ip_version; /* as wide as leaves no padding */
	struct address address;
};

enum behavior {
	BEHAVIOR_END,
	BEHAVIOR_END_DT4,
	BEHAVIOR_END_DT6,
	BEHAVIOR_END_DT46,
	BEHAVIOR_END_X,
	BEHAVIOR_END_B6_ENCAPS,
	BEHAVIOR_END_TSF,
	BEHAVIOR_UNASSIGNED, /* the rest of a locator */
};

/* Where in the UDP payload a reflector writes T2, and how. */
struct timestamping {
	__u16 offset;
	__u8 is_ntp;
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
	struct timestamping t2;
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
	ACTION_TIMESTAMP,
	ACTION_LEARNED, /* another node's PSID: counted in transit, and never expected on top */
};

struct local_label {
	struct via via;
	__u32 argument; /* the outgoing label of a swap, or the policy of a binding */
	struct timestamping t2;
	__u8 action;
};

/* What an edge interface does with a destination. */
enum guard {
	GUARD_NONE,
	GUARD_ALL,
	GUARD_TUNNELS, /* a block that hosts may share: let in only what no SID would act on */
};

struct unknown_psid {
	struct address source;
	__u64 packets;
	__u64 last_seen; /* CLOCK_MONOTONIC */
};

/* What `steering` and `tenant_routes` hold in place of a policy's id. */
#define LOCAL_ADDRESS 0
#define CONNECTED_SUBNET 1
#define FIRST_ID 2

/* A policy's active segment lists. A flow takes the first whose bound its hash is not above. */
struct policy {
	struct choice {
		__u32 bound;
		__u32 encapsulation;
	} choices[MAX_LISTS_PER_PATH];
	__u32 numbered; /* key into `numbers`, or 0 */
	__u16 longest;  /* no list of a protected policy adds more octets than this */
	__u8 is_mpls;
	__u8 is_protected; /* every packet takes every choice */
	__u8 members[MAX_MEMBERS]; /* which of its lists each choice is, whichever others are valid */
};

/* A path that swaps between two PSIDs. Even periods have the first, and odd ones the alternate. */
struct marking {
	__u64 periods; /* key into `marking_periods`, or 0 */
	__u64 period;  /* nanoseconds */
};

/*
 * The ready-made headers of one segment list. An entry is never edited: a changed list gets a new
 * id, so that no packet can copy half of the old and half of the new.
 */
struct encapsulation {
	__u64 counters; /* key into list_counters */
	__u64 path;     /* key into path_mtus, or 0 */
	struct marking marking;
	__u8 alternate[16]; /* replaces what stands just before `counted_from` */
	__u16 length;
	__u16 counted_from; /* where in `headers` the octets that a PSID counts begin */
	__u16 entropy_at;   /* of the entropy label, or 0 */
	__u16 unused;
	__u8 headers[40 + 8 + 16 * (MAX_SEGMENTS + 1)];
};

#define PATH_MTU_SECONDS 600 /* RFC 8201, section 4 */

struct path_mtu {
	__u64 expires_at; /* CLOCK_MONOTONIC */
	__u32 mtu;
};

/* Counters outlive upgrades, so fields are only ever appended. */
struct counters {
	__u64 packets;
	__u64 octets;
	__u64 last_seen; /* CLOCK_MONOTONIC */
	__u64 since;     /* CLOCK_REALTIME; written by the agent */
};

enum counter_map {
	COUNTER_MAP_SRV6_PSIDS,
	COUNTER_MAP_MPLS_PSIDS,
	COUNTER_MAP_LIST_COUNTERS,
	COUNTER_MAP_SRV6_REASONS,
	COUNTER_MAP_MPLS_REASONS,
};

/* What the last run's programs counted in their own map, after the agent had copied it. */
struct pending_counts {
	__u8 key[16];
	__u64 packets;
	__u64 octets;
	__u64 last_seen;
	__u32 table;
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
	REASON_NOT_TIMESTAMPED,
	REASON_REVERSE_PATH,
	REASON_CONGESTION,
	REASON_LINK_DOWN,
	REASON_SLOW_PATH_PACKETS,
	REASON_REDIRECT_FAILED,
	REASON_UNKNOWN_SID,
	REASON_ECHO_REQUESTS,
};

#define REASON_SLOTS 32

/* What a PSID is used for, beyond counting. */
struct psid_key {
	struct address psid;
	__u64 label; /* for SR-MPLS, in place of `psid`; as wide as leaves no padding */
};

struct membership {
	struct marking marking;
	__u64 selector; /* key into `selectors`, or 0 */
	__u64 hold_time;
	__u64 wait_to_restore;
	__u8 is_revertive;
	__u8 member; /* 0 is the primary */
	__u8 is_alternate;
	__u8 is_lossless;
};

#define PERIOD_SLOTS 16
#define TIME_SUM_SHIFT 7 /* keeps a minute of any link's packets within 64 bits */

struct marking_periods {
	__u64 since; /* CLOCK_TAI; written by the agent */
	struct period {
		__u64 number; /* of periods since the epoch of TAI */
		__u64 packets;
		__u64 octets;
		__u64 time_sum; /* of the packets' times, each from the start of the period before */
	} slots[PERIOD_SLOTS];
};

enum cause {
	CAUSE_INITIAL,
	CAUSE_SIGNAL_FAIL,
	CAUSE_RESTORED,
	CAUSE_FORCED,
	CAUSE_LOCKOUT,
	CAUSE_CLEARED,
};

/* A protection group. Times are CLOCK_MONOTONIC. */
struct selector {
	struct bpf_spin_lock lock;
	__u8 active;
	__u8 cause;
	__u64 switches;
	__u64 switched_at;
	__u64 forwarded;
	__u64 discarded;
	__u64 since;           /* CLOCK_REALTIME; written by the agent */
	__u64 restoring_since; /* the primary has missed nothing since; or 0 */
	struct member {
		__u64 last_seen;
		__u64 alone_since; /* it has delivered since, and the active member has not */
	} members[MAX_MEMBERS];
};

/*
 * The numbers that a lossless group has seen. An entry of a map holds 4 kB at most, so they are in
 * chunks, each under the group's key XOR its index.
 */
#define WINDOW_CHUNKS 16
#define CHUNK_WORDS 256

struct window_chunk {
	struct seen {
		__u32 tag; /* the generation, and which 32 numbers these are */
		__u32 bits;
	} words[CHUNK_WORDS];
};

struct window {
	struct bpf_spin_lock lock;
	__u32 generation; /* a new one forgets all numbers */
	__u32 head;       /* the highest that has passed */
	__u32 floor;      /* none before it may pass; or 0 */
	__u64 passed_at;  /* CLOCK_MONOTONIC */
	struct copies {
		__u64 first, duplicate, outside;
		__u64 consulted_at; /* when the selector last saw a copy */
		__u32 last;         /* number */
		__u8 is_shut_out;
	} members[MAX_MEMBERS];
};

/* What stands in place of the MAC addresses on the slow path. */
struct handover {
	__u32 argument;
	__u16 detail; /* the flags; for STEP_REJECT, the error's parameter; for STEP_FRAGMENT, the MTU */
	__u8 step;    /* the first byte of the source address */
	__u8 via_kind : 4, error : 4;
	__u32 ingress;
};

enum event_kind {
	EVENT_KIND_ALARMS, /* of the SSID `key` */
	EVENT_KIND_SWITCH, /* of the selector `key` */
};

struct event {
	__u64 key;
	__u64 time; /* CLOCK_MONOTONIC */
	__u8 kind;
	__u8 before;
	__u8 after;
	__u8 cause;
};
