"""The full-order models, and the implicit solve that they share with the queries."""
