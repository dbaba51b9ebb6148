"""The lines of a log, the dates written in them, and notes on what was skipped."""
