"""From a captured graph to one that calls the kernels: read it, match the rules, replace."""
