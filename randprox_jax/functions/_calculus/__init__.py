"""Rules that make functions from functions, and the elementary ones that those rules fold."""
