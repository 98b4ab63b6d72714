"""Reading the user's frames, arrays and row vectors into a design."""
