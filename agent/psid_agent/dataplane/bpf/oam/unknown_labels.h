/* SPDX-License-Identifier: BSD-3-Clause */
/* Remembers the labels that packets were dropped for, as `unknown_psids` does for SRv6. */
#pragma once

#include "lib/counters.h"

RARE int note_unknown_label(const struct packet *pkt, __u32 label)
{
	if (pkt)
		count_unknown(pkt, &unknown_labels, &label, 1);
	return 0;
}
