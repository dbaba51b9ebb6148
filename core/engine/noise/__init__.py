"""Which plan to choose when those values are in doubt."""
