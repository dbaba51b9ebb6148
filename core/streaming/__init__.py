"""What happens when a streaming plan runs: its rules as a simulation, and the predictions."""
