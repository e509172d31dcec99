"""Offline jobs, as the OpenAI Batch API has them, that outlast a crash."""
