"""How often default tuning selects noise, and how often it finds real effects."""
