"""What several commands share. No file here imports a command."""
