"""apcd's own traces: recording, sending and generating them."""
