"""A problem given by sparse matrices, as a `System`, with its partition, solvers and patch."""
