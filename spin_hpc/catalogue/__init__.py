"""The built-in equations, written as a user would."""
