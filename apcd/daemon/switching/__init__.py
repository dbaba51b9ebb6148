"""How nodes change from one plan to the next. Free of I/O."""
