"""What given steps deliver."""
