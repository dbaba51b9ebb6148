"""What drives the engine: telemetry, the schedule and search threads."""
