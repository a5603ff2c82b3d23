"""Tools to set up a line and to find its faults. They print nothing, and none of them is public."""
