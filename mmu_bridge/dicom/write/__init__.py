"""Plans, doses and phantoms."""
