"""Files that other programs wrote, as plain arrays: matrices, tables of text and meshes."""
