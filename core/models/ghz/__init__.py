"""What a star of arms delivers when it is fused."""
