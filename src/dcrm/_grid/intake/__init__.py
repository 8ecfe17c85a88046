"""From arrays to a checked problem, for samplers, files and Python alike."""
