"""Archives, atomic files, and each stored format with its migrations."""
