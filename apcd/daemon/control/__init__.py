"""What the control socket answers."""
