"""A Monte Carlo executor of plans."""
