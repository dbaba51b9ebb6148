"""What a plan is, for the planner, the daemon, the nodes and the tools. Nothing here needs NumPy."""
