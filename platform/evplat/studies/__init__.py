"""Work made of several runs."""
