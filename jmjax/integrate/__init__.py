"""Integration over one subject's effects, for any model."""
