"""The full-order model: backward Euler by Newton's method on the distributed grid."""
