"""gNMI, read-only. Paths come from the YANG module, so a new node needs no code here."""
