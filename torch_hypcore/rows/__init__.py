"""From the caller's rows to checked points, in groups, wherever they are held."""
