"""The search for the best plan of one route."""
