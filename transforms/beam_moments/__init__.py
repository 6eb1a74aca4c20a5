"""Frequency moments of a stream, as Apache Beam transforms."""
