"""What every step of a fit shares: the design, its equations, structures and losses."""
