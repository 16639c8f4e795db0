"""Graphs of cells, spatial fields on them, and their samplers."""
