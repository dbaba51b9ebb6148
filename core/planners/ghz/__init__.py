"""The routes and the plans of a GHZ state's arms."""
