"""Linear programs as matrices: the form, its solution by HiGHS, and Benders cuts."""
