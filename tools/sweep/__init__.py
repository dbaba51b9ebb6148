"""Plans or replays repeated over a grid of settings."""
