"""What the report shows of a deal."""
