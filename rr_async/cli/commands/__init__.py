"""A file for each subcommand of `rr-async`."""
