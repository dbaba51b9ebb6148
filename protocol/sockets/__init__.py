"""Finding a daemon, and what ZeroMQ leaves to its user."""
