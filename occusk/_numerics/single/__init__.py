"""The single-season model: a fast likelihood, and the methods that exist only for this model."""
