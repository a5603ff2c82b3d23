"""Run the rules against real readers."""
