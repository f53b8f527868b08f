"""The configuration as typed values, and the rules that YANG cannot express. No I/O."""

MODULE = "path-segment"
NAMESPACE = "urn:psid-agent:yang:path-segment"
ROOT = f"{MODULE}:path-segment"
