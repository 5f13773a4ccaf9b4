"""The analytic controllers of coverage: on the paper's torus, and on a site."""
