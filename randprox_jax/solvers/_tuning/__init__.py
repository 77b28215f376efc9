"""Scaling a problem, and balancing the primal step against the dual."""
