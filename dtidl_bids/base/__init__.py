"""What every package shares, and that knows nothing of MRI: errors, files and types."""
