"""The node runtime on sockets and a real clock, and the check of a lab's devices."""
