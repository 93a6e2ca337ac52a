"""The reduced models. They see a problem only as a `System`, and call `fom` for queries."""
