"""What a node needs to talk to the daemon."""
