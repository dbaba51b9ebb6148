"""What the executors of plans share: an interface, statistics and a comparison, but no physics."""
