"""The APIs that can be translated, each as a pair of converters that do no I/O.

All share one neutral form, which is OpenAI's chat completion. A dialect's `requests` builds a chat
with `chat.py`. Its `answers` takes what `deltas.py` reads from the engine's answer to that chat.
"""
