/* SPDX-License-Identifier: BSD-3-Clause */
/* Asking the kernel's FIB. */
#pragma once

#include "lib/wire.h"

#define AF_INET 2
#define AF_INET6 10
#define IN_TABLE (BPF_FIB_LOOKUP_DIRECT | BPF_FIB_LOOKUP_TBID)

static __always_inline bool leads_out(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}
