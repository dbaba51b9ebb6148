"""A daemon, drifting links and node agents on loopback."""
