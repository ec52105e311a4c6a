"""Geometry, projectors, filters, data terms, penalties and update steps."""
