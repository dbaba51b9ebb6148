"""The programs that talk to a daemon: telemetry, control, subscribers and agents."""
