"""Where things are: the domain, grids over it, shapes, maps, their outlines, and the free floor."""
