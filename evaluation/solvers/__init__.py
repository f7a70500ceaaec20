"""Programs as matrices, solved by HiGHS directly or by another solver through Pyomo."""
