"""The daemon: sockets, scheduler, state store, metrics and systemd."""
