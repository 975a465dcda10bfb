"""Protocols, metrics and the grid."""
