"""Fetching models from Hugging Face into its cache. Every call blocks.

Its own library neither resumes after a kill nor verifies what it has fetched.
"""
