"""What happens to a guide while a user's own optimiser trains it."""
