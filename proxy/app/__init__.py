"""Builds the parts and joins them, completes a config, and reads it again."""
