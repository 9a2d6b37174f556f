"""Series, structure sets and plans."""
