"""The BPF runtime: libbpf, the compiler, struct layouts, maps, pins and upgrades."""
