"""The virtual testbed: real node runtimes on simulated hardware."""
