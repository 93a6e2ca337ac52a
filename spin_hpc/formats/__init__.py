"""Our own HDF5 formats: how they are committed and read. It needs neither PETSc nor MPI."""
