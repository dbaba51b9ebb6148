"""What an amplified squeezed state delivers."""
