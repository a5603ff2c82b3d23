"""What callers ask for, and where it waits. A job may take several exchanges."""
