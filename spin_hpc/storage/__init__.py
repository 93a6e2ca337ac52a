"""Files as plain arrays: HDF5 stores, results and text tables. It needs neither PETSc nor MPI."""
