"""A capture: every chunk that crossed a port, with its time. Its file, recorder and player."""
