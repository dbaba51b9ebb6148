"""How the daemon is doing: its status and metrics."""
