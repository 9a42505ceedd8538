"""A forecaster as one graph, from a table's own units to a forecast in them."""
