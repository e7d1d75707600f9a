"""Clips and networks in a certificate: gates, case splits and the forward pass."""
