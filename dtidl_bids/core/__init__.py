"""The nouns of the field: scans, gradient tables, coordinate frames and tensors."""
