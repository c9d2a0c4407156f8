"""The default method, which updates each part of the Gaussian in turn."""
