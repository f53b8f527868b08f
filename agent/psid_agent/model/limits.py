"""How much one node holds. A commit past a limit is refused before any of it is applied."""

DEFAULT_PSIDS = 262_144
INTERFACES = 1_024
LOCAL_SIDS = 16_384
LOCAL_LABELS = 262_144  # with learned PSIDs
POLICIES = 32_768
PREFIXES = 262_144
SEGMENT_LISTS = 65_536
LISTS_PER_PATH = 16
SEGMENTS = 16  # entries of an SRH, not counting the PSID
LABELS = 16  # that one segment list pushes
ICMP_ERRORS_PER_SECOND = 100
