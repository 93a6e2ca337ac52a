"""The reduced models: static, baseline adaptive and SPIN."""
