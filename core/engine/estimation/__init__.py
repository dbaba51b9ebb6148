"""What a link's values are, given noisy samples."""
