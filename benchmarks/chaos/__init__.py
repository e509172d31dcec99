"""Mixed traffic, while all that can go wrong does. The seed fixes the choices, not the timing."""
