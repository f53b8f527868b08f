"""What the kernel should hold, as pure functions of the configuration and a snapshot of the kernel."""
