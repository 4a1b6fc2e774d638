"""Decoding continuous signal, from a stream or a file."""
