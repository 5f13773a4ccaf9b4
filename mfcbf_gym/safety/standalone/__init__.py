"""Filters in a user's own loop, with no Gymnasium."""
