"""The operational model for streams: its rules as a simulation, and the predictions from that."""
