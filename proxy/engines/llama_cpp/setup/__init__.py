"""Installing llama.cpp from its own releases. Every call blocks."""
