"""What the commands print: tables, JSON, CSV, logs, progress bars and live events."""
