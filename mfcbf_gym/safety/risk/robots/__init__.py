"""The risk filter for robots: their constraints, one robot's QP, and the step that solves them all."""
