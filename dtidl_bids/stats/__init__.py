"""Statistics over people: linear models at each node, and one person against a reference group."""
