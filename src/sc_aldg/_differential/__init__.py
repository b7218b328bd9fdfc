"""Designs, matching, and both tests between conditions."""
