"""The analytic controllers of coverage: the paper's, and `feedback` for a field and for single agents."""
