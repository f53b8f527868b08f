"""Turns a Config into BPF table entries, routes and attachments, and reads counters back."""
