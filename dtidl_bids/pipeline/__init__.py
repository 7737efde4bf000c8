"""From a plan, through a graph, to a published scan."""
