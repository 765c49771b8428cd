"""The checks that answer "why is my clock wrong?". None of them changes anything."""
