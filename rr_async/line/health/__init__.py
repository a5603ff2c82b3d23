"""Whether a reader answers, what it may still answer, and whether the line is to blame."""
