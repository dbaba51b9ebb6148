"""What the daemon needs as a process: threads, logs, counters and systemd."""
