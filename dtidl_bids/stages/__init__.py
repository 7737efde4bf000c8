"""One file a stage: its choice, its steps, its outputs, and its part of the report."""
