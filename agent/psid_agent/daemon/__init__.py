"""The running agent: its start, commits, RPCs, notifications, state and probes."""
