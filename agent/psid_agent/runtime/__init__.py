"""A private Debian 13 root that provides sysrepo, libbpf and clang on hosts that lack them.

This package uses the standard library alone, since it runs before anything is installed.
"""
