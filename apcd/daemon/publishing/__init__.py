"""How the engine's decisions reach the agents."""
