"""The examples, campaigns and published values of the paper."""
