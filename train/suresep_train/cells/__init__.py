"""The algorithms: a folder for each family of cells."""
