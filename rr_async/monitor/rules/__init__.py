"""What to ask a reader next, and what follows from its answers. No I/O and no clock."""
