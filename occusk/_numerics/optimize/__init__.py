"""Maximum likelihood for any problem: Newton's method, starts, penalties and smoothing."""
