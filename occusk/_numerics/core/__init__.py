"""The parts that all models share: links, detection histories and the `Problem` interface."""
