"""Finding, validating and reading what users bring, and joining runs into scans."""
