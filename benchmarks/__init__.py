"""Speed, growth and replication studies. Run them from the root of a checkout."""
