"""Solve the followers again at a point, judge the point, and repair it if it fails."""
