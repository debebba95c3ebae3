"""Equal clusters that keep neighbours together."""
