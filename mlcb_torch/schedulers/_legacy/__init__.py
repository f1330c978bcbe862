"""What keeps stored runs and earlier subclasses going."""
