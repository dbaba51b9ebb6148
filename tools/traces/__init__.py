"""Reading, writing and generating telemetry traces."""
