"""STAMP's part in user space: pacing and keys. Packets and figures are in bpf/stamp."""
