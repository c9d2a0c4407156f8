"""The exact smoother and the exact likelihood, at any rank.

Both need solves with the covariance of all the observations. A low-rank filter nearly whitens them,
so conjugate gradients on its `innovations` converge quickly, and the rank sets only the speed.
"""
