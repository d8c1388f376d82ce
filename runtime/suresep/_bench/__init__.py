"""Speed and memory of the separators, beside what one would run instead."""
