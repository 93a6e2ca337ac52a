"""The studies of ``spin-hpc scaling``."""
