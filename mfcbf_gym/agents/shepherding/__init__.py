"""The analytic controllers of shepherding: the paper's, ours for many leaders and a few, and a baseline."""
