"""The network file: one short description, from which each node's configuration is derived."""
