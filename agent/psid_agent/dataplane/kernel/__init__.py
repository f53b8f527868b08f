"""The rest of the kernel, over netlink: its snapshot, its events, and our routes, rules and links."""
