"""Quality metrics and verdicts."""
