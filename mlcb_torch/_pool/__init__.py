"""Where the experts live: in memory, parked, or spread over ranks."""
