"""A stencil on a box: `Problem`, and the `System` that it becomes. It imports no model."""
