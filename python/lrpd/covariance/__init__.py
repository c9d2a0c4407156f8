"""The public forms of covariance, and the Gaussians built on them."""
