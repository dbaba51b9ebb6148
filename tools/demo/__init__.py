"""A daemon, drifting links and node agents on this machine."""
