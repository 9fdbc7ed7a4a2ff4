"""Designs and samplers in standard normal space."""
