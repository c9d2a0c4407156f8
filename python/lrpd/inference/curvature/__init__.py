"""The target's expected Hessian, from its gradients."""
