"""What `riaq` adds to the shared steps: ways to choose which groups share an effect."""
