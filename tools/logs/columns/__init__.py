"""What a column measures, and how its cells become values."""
