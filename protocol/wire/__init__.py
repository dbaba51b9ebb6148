"""The messages between a daemon and its clients, and how they are framed and encrypted."""
