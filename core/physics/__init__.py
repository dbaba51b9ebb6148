"""What an operation does to a pair on given hardware."""
