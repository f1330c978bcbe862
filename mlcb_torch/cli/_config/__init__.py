"""From arguments and configs to objects, and from errors to messages that name config keys."""
