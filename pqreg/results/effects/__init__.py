"""Effects in the variables of the data, whatever terms they enter through."""
