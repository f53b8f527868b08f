/* SPDX-License-Identifier: BSD-3-Clause */
/* As lib/tables.h, for ping and the check of a path. */
#pragma once

#include "lib/tables.h"

#define ECHO_FLAGS 7    /* of an echo request that the agent hands over */
#define ECHO_TAG 0x0a4d /* in its SRH, which keeps it out of the PSID's counters */
#define PATH_CHECK_TYPE 240 /* a STAMP TLV for experiments (RFC 8972, section 5.1) */

/* What the egress makes of a segment list. Each is named as in the YANG module. */
enum finding {
	FINDING_UNCHECKED,
	FINDING_PASSED,
	FINDING_UNKNOWN_SID,
	FINDING_WRONG_BEHAVIOR,
	FINDING_UNKNOWN_PSID,
	FINDING_WRONG_FLAG,
};

/* On the wire, in a probe or an echo request. A label takes the first word of an address. */
struct path_check {
	__u8 flags, type, length[2];
	__u8 verdict;      /* enum finding */
	__u8 p_flag;       /* the headend's mask; 0 for SR-MPLS */
	__u8 decapsulates; /* the last SID has to */
	__u8 is_bare;      /* there is no reflector, and the probe goes back by IP */
	struct address sid, psid, alternate;
};

/* An echo request of LSP ping, on its way up to the agent. */
struct lsp_ping {
	struct address source;
	__u32 label; /* at which it came to a halt, */
	__u8 depth;  /* the entries from that one down, */
	__u8 reason; /* and why */
	__u8 ip_version;
	__u16 length;
	__u8 datagram[512];
};
