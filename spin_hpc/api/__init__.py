"""What a Python program calls: `solve`, or a `Rom` for its own time loop."""
