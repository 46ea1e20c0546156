"""Quadrature rules, splines and small matrices. No statistics."""
