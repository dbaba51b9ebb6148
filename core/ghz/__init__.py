"""GHZ states over a star of paths."""
