"""The best plan for a request of any kind, and its explanation."""
