"""Users' own adapters, and the probes that each must pass before it serves a layer."""
