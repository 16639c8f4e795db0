"""Markov chain Monte Carlo for any posterior: samplers, their diagnostics and running summaries."""
