"""Say what frames mean, for `decode`. No I/O."""
