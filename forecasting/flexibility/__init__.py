"""Offers of flexibility, one file per kind of asset."""
