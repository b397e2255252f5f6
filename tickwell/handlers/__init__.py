"""What a handler is declared with, and what it is given."""
