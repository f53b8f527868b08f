"""The STAMP Session-Sender's part in user space. Packets and figures are in bpf/stamp."""
