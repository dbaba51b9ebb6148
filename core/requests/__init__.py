"""What holds for a request of any kind: its planner, its memory and its explanation."""
