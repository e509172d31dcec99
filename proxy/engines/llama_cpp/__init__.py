"""The I/O that only llama.cpp needs: dry runs, slots and saved conversations."""
