"""The built-in problems, out-of-sample scoring and figures."""
