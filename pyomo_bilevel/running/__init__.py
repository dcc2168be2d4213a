"""What all methods share: the state of a solve, options, gaps and starts."""
