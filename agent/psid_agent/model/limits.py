"""How much one node holds. A commit past a limit is refused before any of it is applied."""

DEFAULT_PSIDS = 262_144
INTERFACES = 4_096
LOCAL_SIDS = 16_384
LOCAL_LABELS = 262_144  # with learned PSIDs
POLICIES = 32_768
PREFIXES = 262_144
TENANTS = 4_096
TENANT_ROUTES = 262_144
LEARNED_ROUTES = 262_144  # past this, they stay with Linux
REFUSALS = 65_536  # routing rules that may refuse a packet, counted once for each interface
SEGMENT_LISTS = 65_536
SERVICE_LISTS = 131_072  # pairs of a service SID and a segment list that it follows
LISTS_PER_PATH = 16
SEGMENTS = 16  # entries of an SRH, not counting the PSID
LABELS = 16  # that one segment list pushes
PROBES = 32_000  # segment lists under STAMP; twice as many must fit a 16-bit SSID
PROBE_SEGMENTS = 32  # there and back
PROBE_WINDOW = 1_024  # the latest probes of one list: those awaited, and the loss window
MARKED_PATHS = 32_768
GROUPS = 16_384
LOSSLESS_GROUPS = 2048  # each takes 64 kB
MEMBERS = 8  # of a protection group
ICMP_ERRORS_PER_SECOND = 100  # of one kind, to one source
ECHO_REPLIES_PER_SECOND = 500  # to one source
ALL_ICMP_ERRORS_PER_SECOND = 1_000  # of one kind
REASSEMBLY_SECONDS = 2
