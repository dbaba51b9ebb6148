"""Offline tools built on the planner and the daemon."""
