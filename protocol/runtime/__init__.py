"""How a node executes plans with its peers. Free of I/O; ``machine`` has the theory."""
