"""Answers requests for batches of points by calling the user's functions."""
