"""Jobs: which plans they can have, which are admitted, and when each runs and ends."""
