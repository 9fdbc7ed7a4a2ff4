"""The bqfpf command."""
