"""When a row was measured."""
