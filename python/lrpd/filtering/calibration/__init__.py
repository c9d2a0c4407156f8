"""The default filter below full rank, whose variances describe its actual error.

A truncated covariance no longer describes the error of the mean. So an `ensemble` of simulated
errors goes through the filter's own gains, `statistics` tests the stated variances against it, and
the `filter` and the `smoother` correct themselves once a test fails. `steady_state` spares that
work where further steps could show nothing new.
"""
