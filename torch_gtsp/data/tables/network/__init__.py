"""From a sheet whose layout is known to nodes, edges, features and cells."""
