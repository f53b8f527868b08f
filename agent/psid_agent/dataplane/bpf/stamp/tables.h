/* SPDX-License-Identifier: BSD-3-Clause */
/* As lib/tables.h, for STAMP. */
#pragma once

#include "lib/tables.h"

#define STAMP_PORT 862
#define UNAUTHENTICATED_PORT 50862 /* as the source port, these two tell the formats apart */
#define AUTHENTICATED_PORT 50863
#define UNAUTHENTICATED_LENGTH 44
#define AUTHENTICATED_LENGTH 112

/* Of a two-way probe, at most: the path check, the return path, the measurement and their HMAC. */
#define PROBE_TLVS_LENGTH 356

/* The rest of a two-way probe. Its source port is its SSID, which TWAMP Light does not send back. */
struct two_way {
	struct address reflector;
	__u64 counters; /* key into `list_counters` */
	__u16 port;     /* the reflector's, or 0 for a loopback probe */
	__u16 return_path_at, measurement_at, hmac_at; /* of those TLVs in the payload, or 0 */
	__u8 is_stateful;
};

/* How one segment list is probed. Its key is the SSID, and a changed probe gets a new one. */
struct probe {
	struct address address; /* the innermost source; in loopback, the destination too */
	__u64 timeout;
	__u64 delay_limit; /* nanoseconds, or 0 */
	__u32 checksum;    /* the UDP sum of `headers` and the padding, not folded */
	__u16 delay_percentage;
	__u16 delay_count;
	__u16 down_after;
	__u16 patience; /* a probe is lost once this many later ones have been sent */
	__u16 loss_limit;
	__u16 loss_window;
	__u16 length;
	__u16 payload_at;
	struct timestamping t2; /* offset 0: plain loopback, or two-way */
	__u8 is_mpls;
	__u8 is_authenticated;
	/* Everything up to the padding's value, with a STAMP packet of zeros. */
	__u8 headers[48 + 16 * MAX_PROBE_SEGMENTS + 48 + AUTHENTICATED_LENGTH + 56 + 48];
	struct two_way two_way;
};

enum alarm {
	ALARM_UP = 1,
	ALARM_DOWN = 2,
	ALARM_DELAY = 4,
	ALARM_LOSS = 8,
};

#define FINDING_SHIFT 4 /* the bits above the alarms hold the `enum finding` of the last reply */

struct probe_state {
	struct bpf_spin_lock lock; /* of the statistics too */
	__u32 next_sequence;
	__u64 identity; /* by which the next run of the agent finds this SSID again */
	__u64 clock_offset; /* of TAI from CLOCK_MONOTONIC, which only a step changes */
	__u64 least_delay;
	__u64 round_trip;
	__u32 sent;       /* this, and the next three, stop counting at a large value */
	__u32 since_step; /* probes sent since the clock was stepped */
	__u32 unanswered; /* probes sent since the last reply */
	__u32 newest_age; /* probes sent since the newest that has been answered */
	__u16 recent_losses;
	__u16 delay_streak; /* replies in a row that speak against the state of ALARM_DELAY */
	__u8 alarms;
	__u8 answered[MAX_PROBE_WINDOW / 8];
};

/* Bucket 8 * e + m starts at (8 + m) << (e + 7) nanoseconds. The first takes all below, too. */
#define DELAY_BUCKETS 184

struct delays {
	__u64 count, last, minimum, maximum, sum;
	__u64 variation_sum;
	__u32 buckets[DELAY_BUCKETS];
};

struct probe_statistics {
	__u64 since; /* CLOCK_REALTIME; written by the agent */
	__u64 sent, received, lost, duplicate, reordered, late, authentication_failed, untimed;
	struct delays one_way, round_trip;
};

/* Each is named as in the YANG module. */
enum way_back { WAY_BACK_NOT_ASKED, WAY_BACK_FOLLOWED, WAY_BACK_NOT_FOLLOWED };

/* What only a two-way session finds. The lock is that of its `struct probe_state`. */
struct two_way_statistics {
	__s64 lost_forward, lost_backward;
	__u64 traffic_sent, traffic_received;
	__u32 sequence, reply_number; /* of the newest reply, */
	__u32 sent, received;         /* and the counts of the newest that had any */
	__u8 has_reply, has_counts;
	__u8 is_synchronized; /* the reflector's clock */
	__u8 way_back;
	struct delays backward;
};

#define PROBES_PER_TICK 64

/* What the ticker has signed of an authenticated probe. */
struct signed_parts {
	__u8 payload[AUTHENTICATED_LENGTH];
	__u8 traffic_sent[4]; /* for the Direct Measurement TLV */
	__u8 tlv_hmac[16];
};

/* What the ticker hands to `psid_tick`, behind an Ethernet header. */
struct tick {
	struct signed_parts signed_parts; /* of an authenticated probe, which comes alone */
	__u16 ssids[PROBES_PER_TICK];     /* 0 ends the list */
};

/* A probe that has come back. An authenticated one goes to the ticker, and on to `psid_verified`. */
struct reply {
	__u64 arrival; /* CLOCK_TAI */
	__u32 ssid;
	__u16 is_forged;
	__u16 finding;
	__u8 payload[AUTHENTICATED_LENGTH]; /* the ticker gives a two-way one the unauthenticated form */
	__u32 traffic_sent, traffic_received;
	__u8 has_counts;
	__u8 took_return_path;
};

struct signed_reply {
	struct reply reply;
	__u8 tlvs[PROBE_TLVS_LENGTH]; /* up to the end of the HMAC TLV, then zeros */
};

/* RFC 8972, sections 4 and 5.1, and RFC 9503, section 7. */
enum tlv_flag { TLV_UNRECOGNIZED = 0x80, TLV_MALFORMED = 0x40, TLV_INTEGRITY = 0x20 };
enum tlv_type { TLV_PADDING = 1, TLV_DIRECT_MEASUREMENT = 5, TLV_HMAC = 8, TLV_RETURN_PATH = 10 };
enum return_type { RETURN_CONTROL_CODE = 1, RETURN_ADDRESS, RETURN_LABELS, RETURN_SIDS };

/* What the reflector counts. Each is named as its leaf. The values are keys, so append only. */
enum reflection {
	REFLECTION_REFLECTED,
	REFLECTION_NOT_ALLOWED,
	REFLECTION_MALFORMED,
	REFLECTION_AUTHENTICATION_FAILED,
	REFLECTION_NO_REPLY_REQUESTED,
	REFLECTION_UNRECOGNIZED_TLVS,
	REFLECTION_MALFORMED_TLVS,
	REFLECTION_RETURN_PATH_REFUSED,
};

#define REFLECTION_SLOTS 16
#define SHORTEST_PROBE 14      /* TWAMP Light's, with no padding */
#define LONGEST_REFLECTED 2048 /* no more of a UDP payload is read */

/* A probe at the reflector. The agent's socket hands one to `psid_reflect`, ahead of its payload. */
struct test_packet {
	struct address source, destination;
	__u64 arrival; /* CLOCK_TAI */
	__u32 ingress;
	__u32 at; /* of the payload in the frame */
	__u32 length;
	__u16 source_port;
	__u8 ip_version;
	__u8 ttl;
	__u8 is_authentic;
	__u8 skips_tlvs;
	__u8 returns_by_ip; /* whatever it asks for */
	/* What its TLVs have asked for. */
	__u8 wants_no_reply;
	__u8 names_return_path;
	__u8 returns_labelled;
	__u32 return_list; /* key into `return_lists`, or 0 */
	__u64 return_counters;
	__u32 check_at;
	__u32 next_tlv_at;
};

/* A segment list that a Return Path TLV may name. Its key is the fingerprint of that name. */
struct return_path {
	__u64 counters; /* key into `list_counters` */
	__u32 list;     /* key into `return_lists` */
};

/* A sender's session at a stateful reflector. */
struct reflected_key {
	struct address source, destination;
	__u16 source_port, ssid;
	__u32 ip_version;
};

struct reflected_session {
	__u64 last_seen; /* CLOCK_MONOTONIC */
	__u64 replies;
};
