"""What a machine adds to the minimum of a spot."""
