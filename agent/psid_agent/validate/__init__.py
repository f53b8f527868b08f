"""Reads configuration files as people save them, and checks them without root or sysrepo."""
