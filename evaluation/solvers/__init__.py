"""Programs as matrices, solved by HiGHS directly."""
