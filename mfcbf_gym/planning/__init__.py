"""Shortest paths for any agent: on a roadmap of the floor, and on a grid by fast sweeping."""
