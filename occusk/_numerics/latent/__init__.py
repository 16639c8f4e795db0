"""Any family as a hidden Markov model: its likelihood, derivatives, states and simulation."""
