"""One file a model, holding only what its paper adds."""
