"""Finds the PSIDs in packet captures, and breaches of the specifications."""
