"""The law of the residuals, and of quadratic forms in them."""
