"""Smooth convex followers: the high point, a descent on the leader alone, and a response's path."""
