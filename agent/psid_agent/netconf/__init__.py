"""A thin NETCONF endpoint. sysrepo does the editing, validation, locking and access control."""
