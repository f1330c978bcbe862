"""What a live service costs, and its error beside River's."""
