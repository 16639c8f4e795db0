"""The community model: species drawn around shared means, and its samplers."""
