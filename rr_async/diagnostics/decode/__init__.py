"""Explain frames, for `decode`. No I/O."""
