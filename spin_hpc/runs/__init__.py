"""Whole runs: the system and the methods for a problem, and models in lockstep."""
