"""What is true of a problem: its convexity, ranges, parts, networks and valid bounds."""
