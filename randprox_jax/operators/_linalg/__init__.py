"""Norms, spectra, explicit matrices and factorizations of linear maps."""
