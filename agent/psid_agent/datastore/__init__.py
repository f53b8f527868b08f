"""All that touches sysrepo."""
