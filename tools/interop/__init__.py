"""Exchange with other quantum-network tools."""
