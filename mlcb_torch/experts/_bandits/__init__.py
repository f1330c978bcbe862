"""The learners of the paper that have no network: bandits and convex methods."""
