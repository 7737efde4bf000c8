"""A comparison, from its tables to its results: who is in it, how columns were read, and what could mislead."""
