"""Embedding requests, merged into fewer engine calls or spread over several."""
