"""How the lines of each file format become rows."""
