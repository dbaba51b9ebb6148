"""The state machine that turns telemetry and clock ticks into plan decisions."""
