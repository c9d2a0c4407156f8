"""Every matrix that a caller may pass, behind the small protocol of `Operator`."""
