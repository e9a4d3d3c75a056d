"""Planning a fleet: the block for linopy models, and the fast ways to solve it."""
